import pytest

from rtident import InputError
from rtident.rig.load import build_rig, load_rig
from tests.support.running import SIM_RIG, sim_rig


@pytest.mark.parametrize(
    ("changes", "parts"),
    [
        ({"rate": 5}, ["rate: unknown key", "Did you mean 'rate_hz'", "block_ms"]),
        ({"rate_hz": "fast"}, ["rate_hz: must be a valid number", '"fast"']),
        ({"rate_hz": True}, ["rate_hz: must be a valid number"]),
        ({"rate_hz": float("nan")}, ["rate_hz: "]),
        ({"name": None}, ["name: is missing"]),
        ({"driver": None}, ["driver: is missing"]),
        ({"driver": "sim"}, ["driver.kind", "replay"]),
        ({"driver": {"kind": "simm"}}, ["driver.kind", "Did you mean 'sim'", "replay"]),
        (
            {"driver": {"plant": {"noise": {"gauss": 1}}}},
            ["driver.plant.noise.gauss: unknown", "gaussian_um"],
        ),
        ({"driver": {"plant": {"changes": [{"at_s": 1, "gian": 2}]}}}, ["changes[1].gian", "over_s"]),
        ({"driver": {"plant": {"noise": {"stable_alpha": 3}}}}, ["driver.plant.noise: stable_alpha"]),
        ({"excitation": None}, ["excitation.kind: is missing", "chirp"]),
        ({"excitation": {"kind": "square"}}, ["excitation.kind", "fading-sine"]),
        ({"excitation": {"preset": "paper"}}, ["excitation.preset", "paper-5hz"]),
        ({"excitation": {"frequencies_hz": [1]}}, ["either frequencies_hz or a preset"]),
        ({"models": {"a": {"kind": "svm"}}}, ["models.a.kind", "efln-isr"]),
        ({"models": {"a": {"tap": 3}}}, ["models.a.tap: unknown", "taps"]),
        ({"models": {"a": {}, "A": {}}}, ["more than case"]),
        ({"limits": {"max_v": -5}}, ["limits: min_v must be below max_v"]),
        ({"limits": {"min_v": 10}}, ["safe_v"]),
        ({"limits": {"maxv": 10}}, ["limits.maxv", "max_v"]),
        ({"mqtt": {"broker": "localhost"}}, ["mqtt.broker", "mqtt://HOST:PORT"]),
        ({"mqtt": {"broker": "mqtt://localhost:99999"}}, ["mqtt.broker"]),
        ({"mqtt": {"broker": "mqtt://localhost", "ca_file": "ca.pem"}}, ["mqtts://"]),
        ({"driver": {"kind": "replay", "path": "a"}}, ["excitation", "no output"]),
    ],
)
def test_a_mistake_names_its_key_and_the_choices(changes, parts):
    with pytest.raises(InputError) as caught:
        build_rig(sim_rig(**changes))
    for part in parts:
        assert part in str(caught.value)


@pytest.mark.parametrize(
    "name",
    ["a/b", "a+b", "a#", "..", "a..b", "../x", "a\\b", "", "$SYS", "a\n", "a\0", "nul", "a.", "x" * 65],
)
def test_unsafe_names_are_refused(name):
    for changes in ({"name": name}, {"models": {name: {}}}):
        with pytest.raises(InputError, match="cannot be a name"):
            build_rig(sim_rig(**changes))


@pytest.mark.parametrize("name", ["a", "rig-2.1_b", "prüfstand"])
def test_ordinary_names_are_taken(name):
    assert build_rig(sim_rig(name=name)).settings.name == name


@pytest.mark.parametrize("mqtt", [{"broker": "mqtt://lab:hunter2@localhost"}, {"password": "hunter2"}])
def test_a_misplaced_password_is_refused_and_not_echoed(mqtt):
    with pytest.raises(InputError, match="password_env") as caught:
        build_rig(sim_rig(mqtt=mqtt))
    assert "hunter2" not in str(caught.value)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_saved_on_windows(tmp_path, encoding):
    (path := tmp_path / "rig.toml").write_text(SIM_RIG + "# in µm\n", encoding=encoding, newline="\r\n")
    assert load_rig(path).settings.name == "bench"


@pytest.mark.parametrize(
    ("text", "message"), [("name = bench", "line 1"), (r'a = "C:\Users\x"', "Windows path")]
)
def test_broken_toml(tmp_path, text, message):
    (path := tmp_path / "rig.toml").write_text(text)
    with pytest.raises(InputError, match=message):
        load_rig(path)


def test_paths_start_at_the_rig_file(tmp_path):
    (path := tmp_path / "rig.toml").write_text('name = "a"\n[driver]\nkind = "replay"\npath = "data/x.csv"')
    assert load_rig(path).driver.settings.path == tmp_path / "data" / "x.csv"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_as_notepad_saves_it(encoding, tmp_path):
    text = ("# 60 µm, geprüft\n" + SIM_RIG).replace("\n", "\r\n")
    (path := tmp_path / "rig.toml").write_bytes(text.encode(encoding))
    assert load_rig(path).settings.name == "bench"


def test_a_guessed_letter_in_a_value_is_refused(tmp_path):
    (path := tmp_path / "rig.toml").write_bytes(SIM_RIG.replace("bench", "prüf").encode("cp1252"))
    with pytest.raises(InputError, match="Save the file as UTF-8"):
        load_rig(path)


def test_any_letter_case_but_in_names(tmp_path):
    (path := tmp_path / "rig.toml").write_text(SIM_RIG.upper() + "[Models.Mine]\nKind = 'Hysteresis'")
    settings = load_rig(path).settings
    assert (settings.name, settings.models["Mine"].kind) == ("BENCH", "hysteresis")
