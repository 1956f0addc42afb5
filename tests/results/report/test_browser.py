"""The page in Chromium, from a local file and with the network off."""

import shutil
from contextlib import contextmanager

import pytest
from playwright.sync_api import expect, sync_playwright

QUIET = "--disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-component-update"
PATIENCE_MS = 120_000


@pytest.fixture(scope="module")
def opened():
    path = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if path is None:
        pytest.skip("Chromium is not on the PATH")

    @contextmanager
    def open_page(file, also_loads=()):
        page, problems, requests = context.new_page(), [], []
        page.on("console", lambda message: problems.append(message.text))
        page.on("pageerror", lambda error: problems.append(error))
        page.on("dialog", lambda dialog: (problems.append(dialog.message), dialog.dismiss()))
        page.on("request", lambda request: requests.append(request.url))
        page.goto(file.as_uri())
        page.wait_for_selector("body[data-drawn]")
        yield page
        page.close()
        assert problems == []
        assert [url for url in requests if not url.startswith("data:")] == [own.as_uri() for own in (file, *also_loads)]

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=path, args=[*QUIET.split(), "--disable-sync"])
        context = browser.new_context(offline=True, viewport={"width": 1280, "height": 800})
        context.set_default_timeout(PATIENCE_MS)
        yield open_page
        browser.close()


def drawn(page):
    """The figures in which some mark takes up room."""
    return page.evaluate(
        """[...document.querySelectorAll(".canvas")].filter((figure) =>
            [...figure.querySelectorAll(".cartesianlayer :is(.js-line, .js-fill, .point, .hm image)")]
                .some((mark) => mark.getBBox().width > 0)
        ).map((figure) => figure.id)"""
    )


def test_every_figure_is_drawn_and_names_stay_text(opened, rich, names, tmp_path):
    rich.save(tmp_path)
    with opened(tmp_path / "report.html") as page:
        assert drawn(page) == [
            *("dispatch", "state_of_charge", "commitment", "voltage_band", "voltage_profile", "voltage_map", "loading"),
            *("power_factor", "substation", "frequency", "reserve", "prices", "validation"),
        ]
        for answer in (f"{rich.cost:,.2f}", "Saving", "Import ≤ 125 kW", "Passed", "Islanded in 1 period: 03:00–04:00"):
            expect(page.get_by_text(answer).first).to_be_in_viewport()

        assert {names["storage"], names["generator"]} <= set(page.locator("#dispatch .legendtext").all_text_contents())
        assert f"line.{names['line']}" in page.locator("#loading .legendtext").all_text_contents()
        assert names["generator"] in page.locator("#commitment .ytick").all_text_contents()
        assert {names["storage"], names["generator"], names["bus"]} <= set(page.locator("td").all_text_contents())
        for figure, where, name in (
            ("voltage_map", "[{curveNumber: 1, pointNumber: 2}]", "bus"),
            ("dispatch", "{xval: 1}", "storage"),
        ):
            page.evaluate(f"Plotly.Fx.hover('{figure}', {where})")
            assert names[name] in page.locator(f"#{figure} .hoverlayer").text_content()
        page.get_by_role("button", name=names["generator"]).click()
        expect(page.locator("#devices figure h2")).to_have_text(f"Schedule of {names['generator']}")
        assert page.locator("main :is(img, b, i, script), svg a").count() == 0
        assert page.locator("[data-title^='Share']").count() == 0


def test_scenarios_have_a_page_that_leads_to_one_for_each(opened, scenarios, names, tmp_path):
    scenarios.save(tmp_path)
    with opened(tmp_path / "report.html") as page:
        assert drawn(page) == ["costs", "commitment", "voltage_band", "exchange"]
        assert names["scenario"] in page.locator("#costs .ytick").all_text_contents()
        inner = tmp_path / page.get_by_role("link", name=names["scenario"]).get_attribute("href")
    assert inner.stat().st_size < 200_000
    with opened(inner, [tmp_path / "plotly.min.js"]) as page:
        assert page.locator("h1").text_content() == f"Scenario {names['scenario']}"
        assert "dispatch" in drawn(page)


def test_a_front_s_page_shows_it_above_the_point_that_was_saved(opened, front, tmp_path):
    front.save(tmp_path, point=0)
    with opened(tmp_path / "report.html") as page:
        assert drawn(page)[:2] == ["front", "dispatch"]
        assert page.locator(".value").first.text_content() == f"{front.table.cost[0]:,.2f}"


def test_admm_shows_its_convergence_and_dates_are_dates(opened, negotiated, names, tmp_path):
    negotiated.save(tmp_path)
    with opened(tmp_path / "report.html") as page:
        assert drawn(page)[:3] == ["dispatch", "microgrids", "admm"]
        assert "Jun 1, 2024" in page.locator("#dispatch .xaxislayer-above").first.text_content()
        assert page.locator("#microgrids .legendtext").all_text_contents() == [names["microgrid"]]


@pytest.fixture(scope="module")
def street_page(opened, street, tmp_path_factory):
    with opened(street.save(tmp_path_factory.mktemp("run")) / "report.html") as page:
        yield page


def rows_of(page, part):
    return [row.split("\t") for row in page.locator(f"#{part} tbody tr:visible").all_inner_texts()]


def searched(page, text):
    page.get_by_role("searchbox").fill(text)
    return [name for name, *_ in rows_of(page, "devices")]


def schedule_shown(page):
    return page.evaluate("Object.fromEntries(schedule.data.map((trace) => [trace.name, trace.y]))")


def test_many_devices_are_totalled_by_kind_and_listed_with_the_most_curtailed_first(street_page):
    totals = {kind: figures for kind, *figures in rows_of(street_page, "kinds")}
    running_kw = 239 * 240 / 2
    assert totals["PV"] == ["240", f"{0.15 * running_kw:,.1f}", "–", "36.0", f"{0.1 * running_kw:,.1f}", "0.00"]
    assert totals["Storage"][:3] == ["1", "10.0", "10.0"]
    listed = searched(street_page, "")
    assert listed[:2] == ["grid", "Roof_240"]
    assert len(listed) == 50


def test_the_worst_buses_are_those_of_the_table_of_voltages(street_page, street):
    highest_pu = street.voltages.groupby("bus").vm_pu.max().nlargest(8)
    rows = rows_of(street_page, "highest")
    assert [(bus, pu) for bus, *_, pu in rows] == [(bus, f"{pu:.4f}") for bus, pu in highest_pu.items()]
    assert rows[0][0] == "h30"
    assert rows[0][2] == "01:00"
    assert rows[0][3].startswith("Roof_240, Roof_239")
    assert rows_of(street_page, "lowest")[0][-1] == f"{street.voltages.vm_pu.min():.4f}"


def test_a_whole_name_is_found_before_the_many_that_begin_with_it_and_its_schedule_is_drawn(street_page, street):
    assert searched(street_page, " ROOF_1")[0] == "Roof_1"
    expect(street_page.get_by_role("status")).to_have_text("Found 111 of 242. These are the first 50.")
    expect(street_page.locator("#schedule .js-line").first).to_be_attached()
    shown = schedule_shown(street_page)
    assert shown["Active power"] == pytest.approx([0.05, 0.1, 0, 0], abs=1e-4)
    at_its_bus = street.voltages.query("bus == 'h1'").groupby("period").vm_pu.mean()
    assert shown["Voltage"][:3] == pytest.approx(list(at_its_bus), abs=2e-6)

    searched(street_page, "roof_240")
    shown = schedule_shown(street_page)
    assert shown["Available"][:3] == pytest.approx([12, 24, 0], abs=1e-3)
    assert shown["Active power"][:3] == pytest.approx([0, 0, 0], abs=1e-2)


def test_a_bus_finds_its_devices_and_any_of_them_can_be_chosen(street_page):
    assert set(searched(street_page, "h3")[:9]) == {"cellar", *(f"Roof_{k}" for k in range(17, 25))}
    street_page.get_by_role("button", name="cellar").click()
    assert schedule_shown(street_page)["State of charge"] == pytest.approx([50, 75, 75, 50], abs=0.05)

    assert searched(street_page, "no such name") == []
    expect(street_page.locator("#schedule")).to_be_hidden()
