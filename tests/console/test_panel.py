"""The notebook panel, in Python and in a browser."""

import json
import os
import shutil
import socket
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest

import jaxgeo as jg


@pytest.fixture
def folder(tmp_path, monkeypatch, field):
    monkeypatch.chdir(tmp_path)
    np.savetxt("rain.dat", field[["x", "y", "z"]])
    return tmp_path


def test_errors_and_settings_without_a_browser(folder):
    console = jg.console.Console()

    def press(label):
        console.buttons[label].click()
        return console.report.value

    assert "No data are loaded" in press("Predict")
    console.form.fields["data"].value = "<b>.dat"
    assert "no file &lt;b&gt;.dat" in press("Open data")
    console.form.fields["data"].value, console.form.fields["z_range"].value = "rain.dat", "1"
    assert "Range of z0 needs 2 numbers" in press("Save settings")
    console.form.fields["z_range"].value = "1 20"
    assert "Saved" in press("Save settings")
    other = jg.console.Console("btg.json")
    assert other.form.read() == jg.btg.Settings("rain.dat", z_range=(1, 20)) and "40 rows" in other.ranges.value


@pytest.mark.parametrize(
    "options",
    [
        {"lambda_range": 0.5, "nugget": 0.1, "neighbors": "all"},
        {"nugget": 0.0, "neighbors": 12, "place": (3, 4.5), "step": 0.25, "anisotropic": False},
        {"nugget": True, "separator": " ", "decimal": ".", "na_values": ("-9999", "n.d."), "missing": "drop"},
    ],
)
def test_every_form_of_a_setting_comes_back(folder, options):
    (settings := jg.btg.Settings("rain.dat", **options)).save("saved.json")
    console = jg.console.Console("saved.json")
    assert console.form.read() == settings and "Opened" in console.report.value


def test_a_new_console_draws_the_same_map(folder):
    first = jg.console.Console("rain.dat")
    first.form.fields["lambda_range"].value = "0.5"
    first.step.value = "2"
    first.buttons["Save settings"].click()
    for console in (first, jg.console.Console("btg.json")):
        console.target.value = "run"
        console.buttons["Map"].click()
    assert np.loadtxt("run_prediction.txt").shape == (4, 6)
    assert (folder / "run-2_prediction.txt").read_text() == (folder / "run_prediction.txt").read_text()


def test_settings_that_cannot_be_shown_change_nothing(folder):
    jg.btg.Settings("other.dat", order=2, method="guess").save("btg.json")
    console = jg.console.Console("rain.dat")
    console.buttons["Load settings"].click()
    assert "Method cannot be" in console.report.value and console.form.read() == jg.btg.Settings("rain.dat")


def test_a_header_gives_the_order_of_the_columns(folder, field):
    field[["z", "x", "y"]].rename(columns={"z": "rain", "x": "X"}).to_csv("named.csv", index=False)
    pd.testing.assert_frame_equal(jg.btg.Settings("named.csv").read(), field[["x", "y", "z"]])
    with pytest.warns(jg.JaxgeoWarning, match="rain, X, y of named.csv are taken in that order as east, north, z"):
        jg.btg.Settings("named.csv", coords=("east", "north")).read()
    field.to_parquet("wide.parquet")
    pd.testing.assert_frame_equal(jg.btg.Settings("wide.parquet").read(), field)
    field.drop(columns="z").to_csv("wide.csv", index=False)
    with pytest.raises(ValueError, match="Say which is the response"):
        jg.btg.Settings("wide.csv").read()


@pytest.mark.parametrize(
    ("entries", "message"),
    [
        ({"z_range": "3 1"}, "“Range of z0” must be"),
        ({"mesh": "1"}, "“Mesh size” must be"),
        ({"draws": str(10**10)}, "“Sample size” can be at most"),
        ({"share": "2", "nugget": True}, "“Nugget share” cannot be"),
        ({"formula": "w ~ 1"}, "Use “Transform” set to yeo_johnson"),
        ({"formula": "z ~ 1", "coords": "near, far"}, "Tick “Nugget”"),
        ({"formula": "gaps ~ 1"}, "with “Incomplete rows” set to drop."),
        ({"formula": "words ~ 1"}, "missing with “Missing codes” when reading"),
    ],
)
def test_messages_name_the_panels_own_fields(folder, field, entries, message):
    extra = {"near": field.index % 5, "far": field.index % 4, "gaps": field.z.where(field.index > 0)}
    field.assign(**extra, words=field.z.astype(object).where(field.index > 0, "n.d.")).to_csv("wide.csv", index=False)
    console = jg.console.Console()
    for name, value in ({"data": "wide.csv", "formula": "z ~ 1", "place": "1 1"} | entries).items():
        console.form.fields[name].value = value
    console.buttons["Predict"].click()
    assert message in console.report.value


@pytest.fixture
def page(folder):
    """Headless Chromium, showing the panel from a kernel on this machine."""
    webdriver, browser, driver = (
        pytest.importorskip("selenium.webdriver"),
        shutil.which("chromium"),
        shutil.which("chromedriver"),
    )
    if not (browser and driver):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("chromium and chromedriver are not on the PATH")
    cell = {"cell_type": "code", "id": "a", "metadata": {}, "outputs": [], "execution_count": None}
    cell["source"] = "import jaxgeo as jg\njg.console.Console()"
    metadata = {"kernelspec": {"name": "python3", "display_name": "Python", "language": "python"}}
    (folder / "panel.ipynb").write_text(
        json.dumps({"cells": [cell], "metadata": metadata, "nbformat": 4, "nbformat_minor": 5})
    )
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    command = [sys.executable, "-m", "voila", "panel.ipynb", "--no-browser", f"--port={port}", "--Voila.ip=127.0.0.1"]
    path = os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]])
    server, options = subprocess.Popen(command, env=os.environ | {"PATH": path}), webdriver.ChromeOptions()
    flags = "headless disable-gpu disable-quic no-first-run disable-sync"
    flags += " disable-background-networking disable-component-update"
    for flag in [
        *flags.split(),
        "window-size=1100,1400",
        f"user-data-dir={folder / 'profile'}",
        *["no-sandbox"] * (os.geteuid() == 0),
    ]:
        options.add_argument(f"--{flag}")
    options.binary_location = browser
    try:
        for _ in range(120):
            with socket.socket() as probe:
                if probe.connect_ex(("127.0.0.1", port)) == 0:
                    break
            time.sleep(0.5)
        with webdriver.Chrome(options, webdriver.ChromeService(driver)) as chrome:
            chrome.implicitly_wait(120)
            chrome.get(f"http://127.0.0.1:{port}")
            yield chrome
    finally:
        server.terminate()
        server.wait()


@pytest.mark.slow
def test_every_action_in_a_browser(page, folder, field):
    from selenium.webdriver import ActionChains, Keys
    from selenium.webdriver.support.ui import WebDriverWait

    def enter(label, text):
        page.find_element("xpath", f"//label[.='{label}']/following-sibling::input").send_keys(
            Keys.CONTROL, "a", Keys.NULL, text, Keys.TAB
        )

    def entry(label):
        return page.find_element("xpath", f"//label[.='{label}']/following-sibling::input").get_attribute("value")

    def shown(text):
        return page.find_element("xpath", f"//pre[contains(., '{text}')]").text

    def press(label, expected=None):
        page.find_element("xpath", f"//button[.='{label}']").click()
        return expected and shown(expected)

    def click_on_the_map(expected):
        image = page.find_element("class name", "jaxgeo-map")
        ActionChains(page).move_to_element_with_offset(image, -int(0.36 * image.size["width"]), -20).click().perform()
        return shown(expected)

    def stale(count):
        script = "return document.querySelectorAll('.jaxgeo-stale').length"
        return WebDriverWait(page, 60).until(lambda _: page.execute_script(script) == count)

    press("Map", "Error: No data are loaded")
    field[["z", "x", "y"]].to_csv("rain.dat", sep=" ", index=False)
    enter("Data file", "rain.dat")
    press("Open data", "Opened rain.dat")
    assert f"z from {field['z'].min():.7g}" in page.find_element("tag name", "body").text
    entries = {"Lambda range": "0.5", "Neighbors": "all", "Place": "3, 4", "Grid step": "0.25", "Write to": "run"}
    for label, text in entries.items():
        enter(label, text)

    # Saving asks before it replaces anything.
    press("Save settings", "Saved")
    (folder / "other.csv").write_text("x,y,z")
    enter("Settings file", "other.csv")
    press("Save settings", "may hold data. Replace it?")
    press("Cancel", "Nothing was saved")
    assert (folder / "other.csv").read_text() == "x,y,z"
    enter("Settings file", "btg.json")
    enter("Seed", "3")
    press("Save settings", "holds earlier settings")
    assert jg.btg.Settings.load("btg.json").seed == 0
    press("Replace", "Saved")
    assert jg.btg.Settings.load("btg.json").seed == 3

    press("Predict")
    WebDriverWait(page, 60, 0.05).until(lambda _: page.find_element("class name", "progress").is_displayed())
    expected = jg.btg.fit("z ~ 1", field, lambda_range=0.5, seed=3).predict({"x": [3], "y": [4]})["prediction"].item()
    assert f"median {expected:.6g}" in shown("median")
    press("Density", "Wrote run_density.txt")
    press("Error estimate", "Monte Carlo error")
    press("Estimate parameters", "MAP estimates")
    assert "theta2" in page.find_element("class name", "jaxgeo-table").text

    # Every row is there, the worst first, under its own heading.
    press("Cross-validate", "mean square residual")
    column = page.find_elements(
        "xpath", "//div[@class='jaxgeo-table']//tr/*[count(//th[.='zscore']/preceding::th) + 1]"
    )
    scores = np.abs([float(cell.get_attribute("textContent")) for cell in column[1:]])
    np.testing.assert_allclose(scores, np.sort(np.abs(np.loadtxt("run_validation.txt")[:, -1]))[::-1], rtol=1e-5)
    assert len(scores) == 40 and len({cell.rect["x"] for cell in column[:5]}) == 1
    page.save_screenshot(str(folder / "table.png"))

    press("Map", "Wrote run_prediction.txt")
    first = (folder / "run_prediction.txt").read_text()
    assert np.loadtxt("run_prediction.txt").shape[1] > 35
    x, y = map(float, click_on_the_map("Wrote run-2_density.txt").split("(")[1].split(")")[0].split(","))
    assert 0 < x < 4 and 3 < y < 6 and stale(0)
    enter("Grid step", "2")
    assert stale(1)
    page.save_screenshot(str(folder / "panel.png"))
    press("Map", "Wrote run-2_prediction.txt")
    assert (folder / "run_prediction.txt").read_text() == first and stale(0)

    enter("Lambda range", "2 0")
    press("Predict", "Error: “Lambda range” must be")
    press("Load settings", "Opened rain.dat")
    assert [entry(label) for label in ("Lambda range", "Neighbors", "Place", "Grid step")] == [
        "0.5",
        "all",
        "3.0, 4.0",
        "0.25",
    ]
    press("Predict", f"median {expected:.6g}")
    field[["z", "x", "y"]].eval("z = 2 * z").to_csv("rain.dat", sep=" ", index=False)
    press("Error estimate", "Monte Carlo error")
    assert float(press("Predict", "median").split("median ")[1].split(",")[0]) == pytest.approx(2 * expected, rel=0.01)
