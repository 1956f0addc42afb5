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
        page.on("pageerror", problems.append)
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
