const plotOptions = (name) => ({
  responsive: true,
  displaylogo: false,
  showSendToCloud: false,
  modeBarButtonsToRemove: ["select2d", "lasso2d", "autoScale2d", "zoomIn2d", "zoomOut2d"],
  toImageButtonOptions: { filename: name, scale: 2 },
});

// One figure at a time, so that the page answers while the rest are drawn.
(async () => {
  const figures = JSON.parse(document.getElementById("figures").textContent);
  for (const [name, figure] of Object.entries(figures)) {
    await new Promise((resume) => setTimeout(resume));
    await Plotly.newPlot(name, figure.data, figure.layout, plotOptions(name)).catch(console.error);
  }
  document.body.dataset.drawn = "all";
})();
