"""DAQmx error codes as messages with a remedy."""

from collections.abc import Iterator
from contextlib import contextmanager

from nidaqmx import errors

from rtident.driver import InputError, RigError

OVERRUN = -200279
UNDERFLOW = (
    "the output ran out of samples, because the host was late. Raise driver.lead_ms, or close other programs"
)

_LOST = "the device was lost. Check its cable and power, replug it, and avoid unpowered USB hubs"
_NO_CLOCK = (
    "the device delivers no samples. Check driver.trigger and driver.share_clock, and reset it in NI MAX"
)
_ROUTE = (
    "the trigger or clock cannot be routed. Use one device or chassis for input and output, or give "
    "driver.trigger a terminal from the Device Routes tab of NI MAX"
)
_FAULTS = {
    OVERRUN: "samples were overwritten before they were read. Raise driver.buffer_s, or close other programs",
    -200361: "the device's own memory overflowed. Lower rate_hz, raise block_ms, or use another USB port",
    **dict.fromkeys((-200290, -200018, -200621), UNDERFLOW),
    **dict.fromkeys((-200284, -200292, -200560), _NO_CLOCK),
    -50103: "another program holds the device. Close it, NI MAX test panels included",
    -200561: "a sample was outside the output's range and was refused. Check amplifier.gain and the limits",
    -200462: "the output was started with an empty buffer. Raise driver.lead_ms",
    **dict.fromkeys((-200045, -201003, -88705, -88708, -88709, -88710, -50405), _LOST),
}
_SETTINGS = {
    -200077: "the device does not support a setting. Change rate_hz, driver.input_range_v or driver.terminal",
    -200220: "there is no such device. Use its name from NI MAX or `nilsdev`, as in Dev1/ai0",
    -200170: "there is no such channel. Check driver.sensor_channel, output_channel and monitor_channel",
    **dict.fromkeys((-89120, -89136), _ROUTE),
}


def explain(error: errors.Error) -> InputError | RigError:
    if isinstance(error, errors.DaqNotFoundError):
        return InputError(
            "NI's own driver, NI-DAQmx, is not installed. Run `python -m nidaqmx installdriver`, or get "
            "it from ni.com/downloads"
        )
    if isinstance(error, errors.DaqNotSupportedError):
        return InputError("NI-DAQmx does not run on this operating system. Use Windows or Linux")
    code = getattr(error, "error_code", 0)
    original = f"NI-DAQmx says: {' '.join(str(error).split())}"  # it lists the limits that were missed
    if code in _SETTINGS:
        return InputError(f"{_SETTINGS[code]}. {original}")
    return RigError(f"{_FAULTS.get(code, 'the device failed. Run its self-test in NI MAX')}. {original}")


@contextmanager
def explained() -> Iterator[None]:
    try:
        yield
    except errors.Error as error:
        raise explain(error) from None
