"""The shipped files, as far as they can run without Docker or a running systemd."""

import configparser
import gc
import json
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import yaml

from rtident.mqtt.schemas import schemas
from tests.support.brokers import wait_until
from tests.support.remote import running
from tests.support.running import cli

DEPLOY = Path(__file__).parents[2] / "deploy"


def test_the_brokers_roles(mosquitto, tmp_path):
    secrets = tmp_path / "secrets"
    for rigs in (["bench"], ["bench", "other"]):  # the second call adds a rig and keeps the rest
        subprocess.run(
            [DEPLOY / "make-secrets.sh", secrets, "lab.example", *rigs], check=True, capture_output=True
        )
    shipped = (DEPLOY / "mosquitto/mosquitto.conf").read_text()
    mosquitto.start(shipped.replace("listener 8883 127.0.0.1\n", "").replace("/etc/rtident", str(secrets)))
    url, ca_file = f"mqtts://127.0.0.1:{mosquitto.port}", secrets / "clients/ca.pem"

    def login(user, password_of=None):
        password_file = secrets / f"clients/{password_of or user}.password"
        return [
            "--broker",
            url,
            "--ca-file",
            ca_file,
            *(["--username", user, "--password-file", password_file] if user else []),
        ]

    def send(user, command="freeze", password_of=None, timeout_s=0.5):
        return cli("send", "bench", command, "--timeout", timeout_s, *login(user, password_of))

    mqtt = {
        "username": "bench",
        "password_file": str(secrets / "clients/bench.password"),
        "ca_file": str(ca_file),
    }
    with running(url, tmp_path / "run", mqtt=mqtt) as summary:
        wait_until(lambda: send("operator").exit_code == 0)
        assert "check that this user may send" in send("viewer", "emergency_stop", timeout_s=1).stderr
        assert "no rig named bench" in send("other", "emergency_stop").stderr
        for refused in (
            send(None),
            send("stranger", password_of="viewer"),
            send("operator", password_of="viewer"),
            cli("dashboard", "--port", 0, *login("viewer", "other")),
        ):
            assert (
                refused.exit_code,
                "refused the login. Check the user name and the password" in refused.stderr,
            ) == (2, True)
        assert "not trusted" in cli("send", "bench", "stop", "--broker", url).stderr
    assert summary["reason"] == "finished"
    gc.collect()  # a socket that a refusal left open would show here


def test_the_consumer_example(broker, tmp_path):
    source = DEPLOY / "consumer.py"
    assert source.read_text() in (DEPLOY.parent / "docs/mqtt.md").read_text("utf-8")
    command = [sys.executable, source, "127.0.0.1", str(broker.port)]
    with (
        subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as consumer,
        running(broker.url, tmp_path / "run"),
    ):
        try:
            topic, frozen_rmse = next(line for line in consumer.stdout if "None" not in line).split()
        finally:
            consumer.kill()
    assert (topic, float(frozen_rmse) > 0) == ("rtident/bench/metrics/efln-isr", True)


def test_the_unit_is_valid_and_never_starts_by_itself():
    if not shutil.which("systemd-analyze"):
        pytest.skip("systemd is not installed")
    path = DEPLOY / "systemd/rtident@.service"
    result = subprocess.run(["systemd-analyze", "verify", path], capture_output=True, text=True, check=False)
    assert (result.returncode, "rtident" in result.stderr) == (0, False), result.stderr
    unit = configparser.ConfigParser(interpolation=None)
    unit.read(path)
    assert (unit["Service"]["Restart"], unit["Service"]["KillSignal"], "Install" in unit) == (
        "no",
        "SIGTERM",
        False,
    )


def test_the_stack_fits_together():
    text = (DEPLOY / "compose.yaml").read_text()
    for service in yaml.safe_load(text)["services"].values():
        assert all(port.startswith("${LISTEN:-127.0.0.1}:") for port in service.get("ports", []))
        sources = [volume.split(":")[0] for volume in service["volumes"]]
        assert all((DEPLOY / source).exists() for source in sources if re.match(r"\./(?!secrets)", source))
    assert set(re.findall(r"\$\{(\w+):\?", text)) == set(
        re.findall(r"(?m)^([A-Z_]+)=", (DEPLOY / "make-secrets.sh").read_text())
    )
    (consumer,) = tomllib.loads((DEPLOY / "telegraf/telegraf.conf").read_text())["inputs"]["mqtt_consumer"]
    (source,) = yaml.safe_load((DEPLOY / "grafana/provisioning/datasources/influxdb.yaml").read_text())[
        "datasources"
    ]
    payloads = schemas()
    for panel in json.loads((DEPLOY / "grafana/dashboards/rtident.json").read_text("utf-8"))["panels"]:
        topic, field = re.search(
            r'_measurement == "(\w+)" and r._field == "(\w+)"', panel["targets"][0]["query"]
        ).groups()
        assert topic in [subscribed.split("/")[2] for subscribed in consumer["topics"]]
        assert (field in payloads[topic]["properties"], panel["datasource"]["uid"]) == (True, source["uid"])
