"""The pages and reports in a real Chromium."""

import pytest
from playwright.sync_api import expect, sync_playwright

from plumbwatch.config.editing import EXAMPLES
from support.servers import eventually, free_port, program
from support.sites import MM, POINTS, Daemon, here

HOSTILE = "<img src=x onerror=alert(1)>\"'&"


@pytest.fixture
def page():
    """Fails the test on any console error, dialog, or request to another host."""
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program("chromium"))
        page, faults = browser.new_page(viewport={"width": 390, "height": 800}), []
        page.faults = faults
        page.on("console", lambda message: message.type == "error" and faults.append(message.text))
        page.on("pageerror", faults.append)
        page.on("dialog", faults.append)
        page.on(
            "request",
            lambda one: one.url.startswith(("http://127.0.0.1:", "file:", "data:")) or faults.append(one.url),
        )
        expect.set_options(timeout=30_000)
        yield page
        browser.close()
    assert not faults


def fits(page):
    return page.evaluate("document.documentElement.scrollWidth <= innerWidth")


def test_a_walk_through_the_demo(page, tmp_path):
    port = free_port()
    demo = Daemon(tmp_path / "log", "demo", "--listen", f"127.0.0.1:{port}", port=port)
    try:
        eventually(lambda: demo.get("/healthz"), 90)
        page.goto(demo.url)
        expect(page.locator("h1")).to_contain_text("W4: displacement")
        expect(page.locator(".simulated")).to_be_visible()
        page.get_by_role("button", name="Point", exact=True).click()
        expect(page.locator("table.sortable tbody tr").first).to_contain_text("B1")

        page.locator("table.sortable").get_by_role("link", name="W4").click()
        expect(page.get_by_role("img", name="Displacement")).to_be_visible()
        page.locator("tbody a").first.click()
        expect(page.locator("h1")).to_contain_text("Readings of epoch")

        page.get_by_role("link", name="Alarms (").click()
        form = page.locator(".alarm form").first
        form.get_by_label("Your name").fill(HOSTILE)
        form.get_by_label("Comment").fill(HOSTILE)
        form.get_by_role("button", name="Acknowledge").click()
        expect(page.locator(".alarm").first).to_contain_text(f"Acknowledged by {HOSTILE}")
        form.get_by_role("button", name="Shelve for").click()
        expect(page.locator(".alarm").first).to_contain_text("Shelved until")

        for name in ("chimney", "Distances and walls", "System"):
            page.get_by_label("Pages").get_by_role("link", name=name).click()
            expect(page.locator("svg.chart").first).to_be_visible()
            assert fits(page), name
        page.get_by_role("button", name="Measure now").click()
        page.get_by_role("link", name="Overview").click()
        expect(page.locator("#epoch")).not_to_have_text(page.locator("#epoch").inner_text())
        assert fits(page) and not page.faults
    finally:
        assert demo.stop() == 0
    expect(page.locator("#offline")).to_be_visible()
    page.goto("data:text/html,")
    page.faults.clear()  # the refused connections


def test_names_stay_text_and_old_data_is_called_stale(page, make_rig):
    name = '"' + HOSTILE.replace('"', '""') + '"'
    rule = '[[alarm]]\nid = "<b>"\nquantity = "displacement_3d"\nlimits_mm = { critical = 3.0 }\n'
    rig = make_rig(
        rule + '[alarms]\nno_epoch_after = "1 s"\n',
        name=HOSTILE,
        points=f"{POINTS}{name},monitored,170,480,22,0,\n",
    )
    rig.measure(3)
    rig.world.move(HOSTILE, [9 * MM, 0, 0])
    rig.measure(2)
    daemon = rig.run()
    daemon.epoch()
    page.goto(daemon.url)
    expect(page.locator("#stale")).to_be_visible()
    expect(page.locator("svg.plan")).to_contain_text(HOSTILE)
    page.locator("table.sortable").get_by_role("link", name=HOSTILE).click()
    expect(page.locator("h1")).to_contain_text(HOSTILE)
    for path in ("/alarms", "/system", "/report", "/readings?epoch=5"):
        assert page.goto(daemon.url + path).ok and not page.locator("img").count()


def test_the_reports_stand_alone_and_print(page, make_rig, tmp_path):
    rig = make_rig()
    rig.measure(3)
    rig.world.move("A", [9 * MM, 0, 0])
    rig.measure(2)
    here("ack", rig.path, "A", "--by", "Ana", "--comment", "Crane at work")
    commands = {
        "Crane at work": ["report", rig.path, "--since", "7d", "-o"],
        "Centres in plan": ["tilt", EXAMPLES / "towers/directions.csv", "--report"],
        "Where to put S1": ["design", rig.path, "--positions", 100, "--report"],
    }
    for words, arguments in commands.items():
        assert here(*arguments, tmp_path / "report.html").status == 0
        page.goto((tmp_path / "report.html").as_uri())
        expect(page.locator("body")).to_contain_text(words)
        assert not page.locator("script, [src], link[rel=stylesheet]").count()
        assert b"/MediaBox [0 0 59" in page.pdf(prefer_css_page_size=True)  # A4 is 595 points wide
