import json
import os
import shutil
import socket
import subprocess
import sys
import time

import numpy as np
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

    def enter(label, text):
        page.find_element("xpath", f"//label[.='{label}']/following-sibling::input").send_keys(
            Keys.CONTROL, "a", Keys.NULL, text, Keys.TAB
        )

    def shown(text):
        return page.find_element("xpath", f"//pre[contains(., '{text}')]").text

    def press(label, expected):
        page.find_element("xpath", f"//button[.='{label}']").click()
        return shown(expected)

    press("Map", "Error: No data are loaded")
    enter("Data file", "rain.dat")
    press("Open data", "Opened rain.dat")
    assert f"z from {field['z'].min():.7g}" in page.find_element("tag name", "body").text
    for label, text in {"Lambda range": "0 2", "Place": "3, 4", "Grid step": "0.25", "Write to": "run"}.items():
        enter(label, text)
    press("Save settings", "Saved")
    expected = jg.btg.Settings.load("btg.json").fit().predict({"x": [3], "y": [4]})["prediction"].item()
    assert f"median {expected:.6g}" in press("Predict", "median")
    press("Density", "Wrote run_density.txt")
    press("Error estimate", "Monte Carlo error")
    assert "theta2" in press("Estimate parameters", "MAP estimates")
    press("Cross-validate", "mean square residual")
    press("Map", "Click on the map")
    assert np.loadtxt("run_prediction.txt").shape[1] > 35 and np.loadtxt("run_validation.txt").shape == (40, 8)
    image = page.find_element("class name", "jaxgeo-map")
    ActionChains(page).move_to_element_with_offset(image, -int(0.36 * image.size["width"]), -20).click().perform()
    x, y = map(float, shown("median").split("(")[1].split(")")[0].split(","))
    assert 0 < x < 4 and 3 < y < 6
    page.save_screenshot(str(folder / "panel.png"))
    enter("Lambda range", "2 0")
    press("Predict", "Error: lambda_range must be")
    press("Load settings", "Opened rain.dat")
    press("Predict", "median")
