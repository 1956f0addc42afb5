// Narrows the list of devices to a name or a bus, and draws the schedule of the one that is chosen.
(() => {
  const section = document.getElementById("devices");
  if (!section) return;
  const GAP = 65535;
  const [input, status, list, figure] = ["input", "[role=status]", "tbody", "figure"].map((part) =>
    section.querySelector(part),
  );
  const atRest = status.textContent;
  const mostListed = [...list.rows].filter((row) => !row.hidden).length;
  const devices = [...list.rows].map((row, number) => {
    const [name, , bus] = [...row.cells].map((cell) => cell.textContent.toLowerCase());
    return { row, number, keys: [name, bus, bus.split(".")[0]] };
  });
  let schedules;

  function unpacked([lowest, step, text]) {
    const bytes = new DataView(Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0)).buffer);
    return Array.from({ length: bytes.byteLength / 2 }, (_, k) => {
      const code = bytes.getUint16(2 * k, true);
      return code === GAP ? null : lowest + step * code;
    });
  }

  function choose(device) {
    for (const { row } of devices) row.classList.toggle("chosen", row === device?.row);
    figure.hidden = !device;
    if (!device) return;
    schedules ??= JSON.parse(document.getElementById("schedules").textContent);
    const [kind, ...lines] = schedules.rows[device.number];
    const { data, layout } = structuredClone(schedules.figures[kind]);
    data.forEach((trace, k) => (trace.y = unpacked(schedules.lines[lines[k]])));
    figure.querySelector("h2").textContent = `Schedule of ${device.row.cells[0].textContent}`;
    Plotly.react("schedule", data, layout, plotOptions("schedule")).catch(console.error);
  }

  function search() {
    const wanted = input.value.trim().toLowerCase();
    const found = devices.filter(({ keys }) => keys.some((key) => key.includes(wanted)));
    // A whole name comes first and then a whole bus, or "pv_1" would be lost among "pv_10" and the rest.
    const rank = ({ keys }) => (keys[0] === wanted ? 0 : keys.includes(wanted) ? 1 : 2);
    if (wanted) found.sort((first, second) => rank(first) - rank(second));
    const listed = found.slice(0, mostListed);
    for (const { row } of listed) row.hidden = false;
    list.replaceChildren(...listed.map(({ row }) => row));
    list.closest(".scroll").scrollTop = 0;
    const cut = found.length > listed.length ? ` These are the first ${listed.length}.` : "";
    const [count, total] = [found, devices].map(({ length }) => length.toLocaleString("en"));
    status.textContent = wanted ? `Found ${count} of ${total}.${cut}` : atRest;
    choose(wanted ? found[0] : undefined);
  }

  input.addEventListener("input", search);
  list.addEventListener("click", (event) => {
    choose(devices.find(({ row }) => row.contains(event.target)));
    figure.scrollIntoView({ block: "nearest" });
  });
  if (input.value) search(); // typed while the page was loading
})();
