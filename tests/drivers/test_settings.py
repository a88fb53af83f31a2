import subprocess
import sys

import pytest

from drivers import Bus, SettingsError, create_device


def problems(make, *arguments, **options):
    with pytest.raises(SettingsError) as caught:
        make(*arguments, **options)
    return dict(caught.value.problems)


@pytest.mark.parametrize(
    "port", ["/dev/ttyUSB0", "COM12", "com3", "usb:A50285BI", "tcp://plc", "rtu+tcp://[::1]:4001"]
)
def test_every_form_of_port_is_taken_without_being_opened(port):
    assert Bus(port).port == port


@pytest.mark.parametrize(
    "port", ["", "ttyUSB0", "usb:", "tcp://", "tcp://plc:70000", "http://plc", "COM", "/a\0"]
)
def test_a_malformed_port_is_refused(port):
    assert list(problems(Bus, port)) == [("port",)]


def test_all_of_a_buss_mistakes_come_at_once():
    found = problems(Bus, "nowhere", baud=7, format="8X1", timeout_s=2, max_delay_s=1)
    assert list(found) == [("port",), ("baud",), ("format",), ("max_delay_s",)]


def test_a_devices_mistakes_have_their_place_and_cure():
    table = {"adress": 2, "channels": {"ph": {"register": 1, "typ": "float32", "scale": 0}}}
    found = problems(create_device, "modbus", Bus("COM1"), table)
    assert 'did you mean "address"' in found["adress",]
    assert 'did you mean "type"' in found["channels", "ph", "typ"]
    assert "cannot be 0" in found["channels", "ph", "scale"]
    assert (
        'did you mean "hamilton-dencytee"'
        in problems(create_device, "hamilton-dencyte", Bus("COM1"), {})["driver",]
    )


def test_line_settings_come_from_the_factory_unless_they_conflict():
    meter = {"address": 2, "channels": {"x": {"register": 0}}}
    bus = Bus("COM1")
    create_device("hamilton-dencytee", bus, {})
    assert str(bus.line) == "19200 8N2"
    assert "9600 8N1" in problems(create_device, "modbus", bus, meter)["bus",]
    bus = Bus("COM1", baud=19200, format="8n2")
    create_device("hamilton-dencytee", bus, {})
    create_device("modbus", bus, meter)
    assert "address 2" in problems(create_device, "hamilton-dencytee", bus, {"address": 2})["address",]
    assert "cannot share" in problems(create_device, "ismatec-reglo-icc", bus, {})["bus",]


def test_importing_the_package_loads_no_heavy_library():
    code = "import drivers, sys; sys.exit(bool({'pydantic', 'pymodbus', 'numpy'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
