"""The device tables of the configuration file: `[[monitors]]` and `[hl7]`."""

from ipaddress import ip_network
from typing import Annotated, Literal, Self
from zoneinfo import ZoneInfo

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    IPvAnyNetwork,
    StringConstraints,
    field_validator,
    model_validator,
)

from device_adapters.intellivue.address import parse_address
from device_adapters.units import conversion

_Name = Annotated[str, StringConstraints(strip_whitespace=True, min_length=1, max_length=128)]


class _Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class MonitorSettings(_Table):
    """A monitor to read unattended, for one patient or for whoever is in a bed."""

    url: str
    patient: _Name | None = None
    bed: _Name | None = None
    save_traffic: str | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        parse_address(self.url)
        if (self.patient is None) == (self.bed is None):
            raise ValueError("give a monitor either a patient or a bed")
        return self


class SenderSettings(_Table):
    """The habits of an HL7 sender. What a sender's own table leaves out comes from `[hl7]`."""

    timezone: ZoneInfo | None = None
    ack: Literal["auto", "AA", "CA", "none"] | None = None
    keep_status_x: bool | None = None


class Hl7Settings(SenderSettings):
    allowed_senders: list[IPvAnyNetwork] = [ip_network("127.0.0.0/8"), ip_network("::1")]
    codes: dict[_Name, _Name] = {}
    """From `CODE` or `CODE^SYSTEM` in OBX-3 to `SIGNAL` or `SIGNAL:UNIT`."""
    drugs: dict[_Name, _Name] = {}
    """From a name in the pumps' drug library to a signal."""
    beds: dict[_Name, _Name] = {}
    """From PV1-3 as it is sent to a patient's `bed`."""
    senders: dict[str, SenderSettings] = {}
    """By the first component of MSH-3."""

    @field_validator("codes")
    @classmethod
    def _check_units(cls, codes: dict[str, str]) -> dict[str, str]:
        for target in codes.values():
            signal, _, unit = target.partition(":")
            conversion(signal.strip(), unit.strip())
        return codes

    def sender(self, name: str) -> SenderSettings:
        own = self.senders.get(name)
        if own is None:
            return self
        return self.model_copy(update=own.model_dump(exclude_none=True))


class DeviceSettings(BaseModel):
    monitors: list[MonitorSettings] = []
    hl7: Hl7Settings = Field(default_factory=Hl7Settings)

    @field_validator("monitors")
    @classmethod
    def _check_distinct(cls, monitors: list[MonitorSettings]) -> list[MonitorSettings]:
        addresses = [str(parse_address(monitor.url)) for monitor in monitors]
        for address in addresses:
            if addresses.count(address) > 1:
                raise ValueError(f"the monitor at {address} is listed twice; it serves one client")
        return monitors
