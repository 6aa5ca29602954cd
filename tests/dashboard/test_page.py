"""The page in Chromium, against the real service, server and broker."""

import json
import os
import signal

import rtident
from tests.support.browser import open_page
from tests.support.remote import Operator

LINE = """name => {
    const view = [...Bokeh.index].find(view => view.el.parentElement?.id === name);
    return Array.from(view?.model.document.get_model_by_name("line0").data.y ?? []);
}"""


def wait_for_banner(page, title):
    page.wait_for_selector(f"#state:text-is('{title}')")


def test_watching_and_steering_the_demo(launch, broker, browser, tmp_path):
    demo = launch("demo", "--duration", 600, "--broker", broker.url)
    page = open_page(browser, demo.wait_for(r"dashboard at (http://127.0.0.1:\d+/)")[1])
    wait_for_banner(page, "RUNNING")
    for name in ("displacement", "error", "drive", "loop", "learning", "q", "weights"):
        page.wait_for_function(f"({LINE})('{name}').some(Number.isFinite)")
    before = page.evaluate(LINE, "error")
    page.wait_for_function(f"before => String(({LINE})('error')) !== String(before)", arg=before)

    with Operator(broker.port, "rtident/demo/status") as operator:
        page.click("text=Freeze")
        page.wait_for_selector("#models >> text=learning off")
        assert operator.status()["learning"] == {"efln-isr": False, "hysteresis": False}
    page.select_option("#excite [name=kind]", "sine")
    page.fill("[name=amplitude_v]", "90")
    page.click("text=Apply")
    page.wait_for_selector("#reply.refused >> text=outside limits")
    page.fill("[name=amplitude_v]", "10")
    page.click("text=Apply")
    page.wait_for_function(f"Math.abs(Math.max(...({LINE})('drive')) - 85) < 0.01")
    with page.expect_download() as download:
        page.click("#models a >> nth=1")
    assert (download.value.suggested_filename, rtident.load_model(download.value.path()).kind) == (
        "demo-hysteresis.json",
        "hysteresis",
    )
    page.click("#stop")
    wait_for_banner(page, "STOPPED")
    page.set_viewport_size({"width": 420, "height": 600})
    page.locator("#health").scroll_into_view_if_needed()
    assert 0 <= page.locator("#emergency").bounding_box()["y"] < 200
    assert page.errors == []
    demo.kill()  # its dashboard must go with it
    wait_for_banner(page, "DISCONNECTED")


def test_trouble_is_unmistakable_and_markup_stays_text(launch, broker, browser):
    service = launch("demo", "--duration", 600, "--broker", broker.url, "--no-dashboard")
    server = launch(
        "dashboard",
        "--broker",
        broker.url,
        "--port",
        0,
        env=os.environ | {"RTIDENT_DASHBOARD_PASSWORD": "sésame"},
    )
    page = open_page(browser, server.wait_for(r"dashboard at (\S+),")[1])
    wait_for_banner(page, "RUNNING")
    assert "dashboard at" not in service.stderr
    assert page.is_disabled("#stop")
    page.fill("[name=password]", "sésame")
    page.click("text=Unlock")
    page.wait_for_selector("#stop:enabled")

    service.process.send_signal(signal.SIGSTOP)
    page.wait_for_selector("#state:text-matches('STALE|OFFLINE')")
    service.kill()
    wait_for_banner(page, "OFFLINE")
    markup = "<img src=x onerror=alert(1)><b>$$x$$</b>"
    with Operator(broker.port, "rtident/demo/status") as operator:
        status = {
            "state": "fault",
            "reason": markup,
            "models": [markup],
            "units": {"drive": markup},
            "settings": {"excitation": {"kind": markup}},
        }
        operator.publish(json.dumps(status), "rtident/demo/status")
    wait_for_banner(page, "FAULT")
    page.wait_for_selector("#models >> text=onerror")
    assert (page.inner_text("#reason"), page.locator("img, b").count()) == (markup, 0)
    broker.kill()
    wait_for_banner(page, "NO BROKER")
    assert page.errors == []
