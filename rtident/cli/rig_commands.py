"""The commands that work with a rig."""

import json
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from rtident.base.errors import InputError
from rtident.cli.options import (
    EXIT_RIG_FAULT,
    AsJson,
    Broker,
    Duration,
    RigFile,
    RunFolder,
    print_summary,
    reporting_errors,
)
from rtident.cli.text import Results, finding_line, printable, say

if TYPE_CHECKING:
    from rtident.rig.load import Rig
    from rtident.service.run import Running

_DEMO_DURATION_S = 60.0
_KEPT_MODEL = "hysteresis"  # of the demo's; the paper's filter tracks, but cannot predict with learning off


def _run(rig: "Rig", folder: Path | None, as_json: bool, *, with_dashboard: bool = False) -> dict[str, Any]:
    from rtident.cli.live import live_view
    from rtident.dashboard.process import DashboardProcess
    from rtident.service.run import run_rig

    with live_view() as view, closing(DashboardProcess()) as dashboard:

        def start_dashboard(running: "Running") -> None:
            if with_dashboard:
                view.say(f"dashboard at {dashboard.start(running.access.url)}?rig={rig.settings.name}")

        summary = run_rig(rig, folder, view, on_start=start_dashboard)
    if failed := summary["state"] == "fault":
        summary["error"] = summary["reason"]
        say(f"error: {summary['reason']}")
    print_summary(summary, as_json)
    if failed:
        raise typer.Exit(EXIT_RIG_FAULT)
    return summary


def _after_the_demo(summary: dict[str, Any]) -> list[str]:
    from rtident.base.command_line import command_line
    from rtident.files.run_folder import checkpoint_path

    folder, verdict = summary["run_folder"], summary["models"][_KEPT_MODEL].get("verdict")
    if not verdict:
        return [
            "",
            "The demo ended before its validation, so it has no verdict. Next:",
            "  rtident demo --duration 5",
        ]
    model = str(checkpoint_path(Path(folder), _KEPT_MODEL, "latest"))
    steps = {
        "See it in plots": ["report", folder],
        "Put it into a controller": ["export", model, "--out", "stack.c"],
        "Describe a rig of your own": ["init", "rig.toml"],
    }
    lines = ["", f"The model {_KEPT_MODEL} is {verdict['grade']}. It is in {model}", "Next:"]
    return lines + [f"  {aim + ':':<28}{command_line(['rtident', *words])}" for aim, words in steps.items()]


def demo(
    duration: Duration = _DEMO_DURATION_S,
    broker: Broker = None,
    out: RunFolder = None,
    dashboard: Annotated[bool, typer.Option(help="Serve the dashboard while it runs.")] = True,
    two_axes: Annotated[
        bool, typer.Option("--two-axes", help="Simulate a stage with two coupled axes.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Start here: identify a simulated actuator, and watch it live."""
    with reporting_errors(as_json):
        import tomllib

        from rtident.rig.load import build_rig, with_flags
        from rtident.rig.templates import demo_rig

        rig = build_rig(with_flags(tomllib.loads(demo_rig(two_axes=two_axes)), duration, broker))
        ending = "\n".join(_after_the_demo(_run(rig, out, as_json, with_dashboard=dashboard)))
        (say if as_json else Results.write)(printable(ending))


def run(
    rig: RigFile,
    duration: Duration = None,
    broker: Broker = None,
    out: RunFolder = None,
    as_json: AsJson = False,
) -> None:
    """Run the rig that a rig file describes. Ctrl-C ramps the drive down and ends the run."""
    with reporting_errors(as_json):
        from rtident.rig.load import load_rig

        _run(load_rig(rig, duration_s=duration, broker=broker), out, as_json)


def init(
    rig: RigFile,
    driver: Annotated[
        str, typer.Option(metavar="KIND", help="sim, sim-stage, replay, ni, serial, dataq, text or visa.")
    ] = "sim",
    axes: Annotated[
        str, typer.Option(metavar="N|NAMES", help="How many axes, or their names, as in tip,tilt.")
    ] = "1",
) -> None:
    """Write a commented rig file to start from."""
    with reporting_errors():
        from rtident.rig.templates import axis_names, write_template

        write_template(rig, driver, axis_names(axes))
        Results.write(f"Wrote {rig}. Edit it, then: rtident doctor {rig}, and rtident run {rig}")


def doctor(
    rig: RigFile,
    probe: Annotated[
        bool,
        typer.Option(
            "--probe", help="MOVES THE OUTPUT: apply a small signal; report polarity, gain, noise, delay."
        ),
    ] = False,
    probe_volts: Annotated[
        float | None,
        typer.Option(metavar="V", help="The probe's size, peak to peak. Default: 5 % of the range."),
    ] = None,
    broker: Broker = None,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where runs will be recorded.")] = Path("runs"),
    as_json: AsJson = False,
) -> None:
    """Check a rig's device, ranges, rate, broker and disk. Only --probe moves the output."""
    with reporting_errors(as_json):
        from rtident.doctor.checks import examine

        if probe_volts is not None and not probe:
            raise InputError("--probe-volts has no effect without --probe, which allows the output to move")
        findings = []
        for finding in examine(rig, out, broker, probe_volts, probing=probe):
            findings.append(finding)
            if not as_json:
                Results.write(finding_line(finding.result, finding.check, finding.message))
    status = next((finding.exit_status for finding in findings if finding.exit_status), 0)
    if as_json:
        checks = [{"check": f.check, "result": f.result, "message": f.message, **f.values} for f in findings]
        Results.write(json.dumps({"ok": not status, "checks": checks}))
    raise typer.Exit(status)
