"""What a user with no checkout meets."""

import sys

import pytest

from hil.errors import HilError, import_extra
from tests.lowest import PROJECT, needed_by_users, pin


def test_the_version_is_the_releases(hil):
    result = hil("--version")
    assert (result.status, result.out) == (0, f"hil {PROJECT['version']}\n")


def test_all_that_a_user_installs_has_a_lower_bound_to_test():
    assert [each for each in needed_by_users() if not pin(each)] == ["tzdata"]  # data alone


@pytest.mark.parametrize(
    ("marker", "has_pip", "command"),
    [
        ("pipx_metadata.json", False, "pipx inject {name}"),
        ("uv-receipt.toml", False, 'uv pip install --python "{python}"'),
        ("pyvenv.cfg", True, "{python} -m pip install"),
    ],
)
def test_the_advice_for_a_missing_extra_fits_the_installer(tmp_path, monkeypatch, marker, has_pip, command):
    (tmp_path / marker).touch()
    monkeypatch.setattr(sys, "prefix", str(tmp_path))
    monkeypatch.setattr(sys, "executable", "/env/bin/python")
    monkeypatch.setattr("importlib.util.find_spec", lambda _: has_pip or None)
    monkeypatch.setitem(sys.modules, "paho.mqtt.client", None)
    with pytest.raises(HilError) as caught:
        import_extra("paho.mqtt.client", "mqtt")
    assert command.format(name=tmp_path.name, python="/env/bin/python") + ' "paho-mqtt>=' in str(caught.value)
