"""Where alarms and live values are sent."""

from hil.experiment.section import Section


class NotifySection(Section):
    pass


class MqttSection(Section):
    pass
