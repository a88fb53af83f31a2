"""Each driver's twin, by the driver's name."""

import pkgutil
from importlib.metadata import entry_points

from plant_emulator.twin import Twin

ENTRY_POINT_GROUP = "hil.twins"

SHIPPED = {
    "modbus": "register_map:RegisterMapTwin",
    "opc-ua": "opc_ua:OpcUaTwin",
    "hamilton-dencytee": "hamilton:DencyteeTwin",
    "hamilton-ph": "hamilton:ArcPhTwin",
    "hamilton-do": "hamilton:VisiFermTwin",
    "ismatec-reglo-icc": "reglo:RegloTwin",
    "atlas-ezo-ph": "atlas:PhTwin",
    "atlas-ezo-do": "atlas:DoTwin",
    "atlas-ezo-rtd": "atlas:RtdTwin",
    "atlas-ezo-co2": "atlas:Co2Twin",
    "atlas-ezo-pmp": "atlas:PumpTwin",
    "new-era-ne1000": "new_era:NewEraTwin",
    "masterflex": "masterflex:MasterflexTwin",
    "masterflex-usb": "masterflex:MasterflexUsbTwin",
    "watson-marlow": "watson_marlow:WatsonMarlowTwin",
    "longer": "longer:LongerTwin",
    "alicat": "alicat:AlicatTwin",
    "alicat-modbus": "alicat:AlicatModbusTwin",
    "bluesens-bluevary": "bluesens:BlueVaryTwin",
    "bluesens-bluevcount": "bluesens:BlueVCountTwin",
    "mettler-sics": "balances:MettlerTwin",
    "sartorius-sbi": "balances:SartoriusTwin",
    "waveshare-ao": "waveshare:OutputTwin",
    "waveshare-ai": "waveshare:InputTwin",
    "waveshare-relay": "relay:RelayTwin",
    "ika": "stirrers:IkaTwin",
    "heidolph-hotplate": "stirrers:HeidolphHotplateTwin",
    "heidolph-overhead": "stirrers:HeidolphOverheadTwin",
    "julabo": "circulators:JulaboTwin",
    "lauda": "circulators:LaudaTwin",
    "huber": "circulators:HuberTwin",
}


def twin_class(driver: str) -> type[Twin] | None:
    """None if neither this package nor an installed one has a twin for the driver."""
    if driver in SHIPPED:
        found: type[Twin] = pkgutil.resolve_name(f"plant_emulator.twins.{SHIPPED[driver]}")
        return found
    return next((entry.load() for entry in entry_points(group=ENTRY_POINT_GROUP, name=driver)), None)
