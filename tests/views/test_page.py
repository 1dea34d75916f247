"""The page, served by the command and driven in a real browser."""

import http.client
import json
import os
import re
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import pytest

import dosedesign as dd
from trials import command

BROWSER = next(
    filter(None, map(shutil.which, ("chromium", "google-chrome", "chromium-browser"))), None
)
PLUGIN = """
import time
import dosedesign as dd

@dd.model
def rooted(dose, e0, slope):
    return e0 + slope * dose**0.5

@dd.model
def endless(dose, e0, slope):
    time.sleep(1000 * (slope == 7))
    return e0 + slope * dose
"""
MARKUP = "<img src=x onerror='window.ran=1'>"


@pytest.fixture(scope="module")
def port(tmp_path_factory):
    plugin = tmp_path_factory.mktemp("page") / "own.py"
    plugin.write_text(PLUGIN)
    words = [sys.executable, "-m", "dosedesign", "app", "emax", "--no-browser", "--plugin", plugin]
    with subprocess.Popen(words, stdout=subprocess.PIPE, text=True) as server:
        try:
            yield int(re.search(r"127\.0\.0\.1:(\d+)", server.stdout.readline())[1])
        finally:
            server.terminate()


@pytest.fixture
def page(port):
    if BROWSER is None:
        pytest.skip("needs chromium or google-chrome on the path")
    from playwright.sync_api import sync_playwright

    address, faults = f"http://127.0.0.1:{port}/", []
    with sync_playwright() as driver, driver.chromium.launch(executable_path=BROWSER) as browser:
        page = browser.new_page()
        page.set_default_timeout(90_000)
        page.on("pageerror", faults.append)
        page.on("request", lambda r: r.url.startswith((address, "data:")) or faults.append(r.url))
        page.goto(address)
        page.wait_for_selector("#figure img")
        yield page
    assert faults == []


def field(page, key):
    return page.locator(f'[data-key="{key}"]')


def shows(page, place, text):
    page.locator(place, has_text=text).first.wait_for()


def download(page, button):
    with page.expect_download() as event:
        page.click(button)
    event.value.save_as(event.value.suggested_filename)
    return Path(event.value.suggested_filename)


def test_a_team_plans_a_trial_from_start_to_end(page):
    # The inner dose of an Emax curve's design is 150 ed50 / (150 + 2 ed50).
    field(page, "allocation.patients").fill("90")
    field(page, "outcomes.efficacy.parameters.ed50").fill("75")
    shows(page, "#best tr", "37.5")
    shows(page, "#best", "Power to show")

    field(page, "outcomes.efficacy.parameters.ed50").fill("-3")
    shows(page, ".beside", "make ed50 larger than 0")
    shows(page, "#results.stale", "37.5")
    field(page, "outcomes.efficacy.parameters.ed50").fill("50")
    shows(page, "#results:not(.stale) #best", "30")

    field(page, "team.doses").fill("0, 30, 150")
    field(page, "team.patients").fill("10, 10, 80")
    shows(page, "#team", "Efficiency 60%. It costs 40 of its 100 patients")

    problem, design = download(page, "#problem_file"), download(page, "#design_file")
    assert command("solve", problem, "--out", "again.csv").returncode == 0
    assert design.read_text() == Path("again.csv").read_text()
    assert "certified optimal" in download(page, "#report_file").read_text("utf-8")

    page.click("a[data-value=Solvers]")
    for box in page.locator("#solvers input").all():
        box.set_checked(box.get_attribute("value") in ("newton", "owea"))
    page.click("#compare")
    shows(page, "#comparison tr", "owea")


def test_plugins_uploads_and_long_work(page):
    field(page, "outcomes.efficacy.model").select_option("rooted")
    page.locator('[data-key$="parameters.slope"]:disabled').wait_for()
    page.wait_for_function("() => document.querySelectorAll('#best table')[0].rows.length == 3")

    # A new parameter redraws the form while the next field is being typed in.
    field(page, "outcomes.efficacy.model").select_option("formula")
    field(page, "outcomes.efficacy.formula").fill("a + b * dose^k")
    field(page, "outcomes.efficacy.sd").select_text()
    page.keyboard.type("2.125", delay=40)
    field(page, "outcomes.efficacy.parameters.k").wait_for()
    assert field(page, "outcomes.efficacy.sd").input_value() == "2.125"

    def upload(text):
        Path("mine.toml").write_text(text)
        page.set_input_files("#upload", "mine.toml")

    upload("[doses]\nrange = 3")
    shows(page, "#upload_mistake", "mine.toml")
    outcome = f'[outcomes.{json.dumps(MARKUP)}]\nmodel = "endless"\nsd = 1\n'
    upload(f"[doses]\nrange = [0, 4]\n{outcome}parameters = {{ e0 = 0, slope = 1 }}")
    shows(page, "#best td", MARKUP)
    assert page.evaluate("() => window.ran") is None

    slope = page.locator('[data-key$="parameters.slope"]')
    slope.fill("7")
    shows(page, "#status", "Working for")
    page.click("#stop")
    shows(page, "#status", "stopped")
    assert page.is_visible("#again")
    slope.fill("3")
    shows(page, "#results:not(.stale) #best", "a mean of 6")


SOCKET = {
    "Connection": "Upgrade",
    "Upgrade": "websocket",
    "Sec-WebSocket-Version": "13",
    "Sec-WebSocket-Key": "dGhlIHNhbXBsZSBub25jZQ==",
}


@pytest.mark.parametrize(
    ("path", "headers", "status"),
    [
        ("/", {}, 200),
        ("/", {"Host": "other.example"}, 403),
        ("/", {"Origin": "http://other.example"}, 403),
        ("/", {"Origin": "null"}, 403),
        ("/", {"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "iframe"}, 403),
        ("/", {"Content-Length": "5000000"}, 413),
        ("/websocket/", SOCKET, 101),
        ("/websocket/", SOCKET | {"Origin": "http://127.0.0.1:1"}, 403),
    ],
)
def test_only_its_own_page_is_served(port, path, headers, status):
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=60)
    connection.request("GET", path, headers=headers)
    assert connection.getresponse().status == status
    connection.close()


@pytest.mark.skipif(not os.path.exists("/proc/net/tcp"), reason="reads Linux's table of sockets")
def test_it_listens_on_loopback_only(port):
    rows = [line.split() for line in Path("/proc/net/tcp").read_text().splitlines()]
    listening = [row[1] for row in rows if row[3] == "0A" and row[1].endswith(f":{port:04X}")]
    assert listening == [f"0100007F:{port:04X}"]


def test_a_taken_port_and_a_missing_extra_are_named(monkeypatch):
    with (
        socket.create_server(("127.0.0.1", 0)) as taken,
        pytest.raises(dd.InputError, match="another"),
    ):
        dd.app(port=taken.getsockname()[1], browser=False)
    monkeypatch.setattr("dosedesign.views.web.launch.find_spec", lambda name: None)
    with pytest.raises(dd.InputError, match="'app' extra"):
        dd.app()
