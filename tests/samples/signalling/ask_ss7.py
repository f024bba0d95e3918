"""Asks a card with pycrate's codecs, over TCP. Its address is the argument."""

import socket
import struct
import sys
from typing import Any

from pycrate_asn1dir import TCAP_CAP, TCAP_MAP
from pycrate_mobile import SCCP, SIGTRAN

MAP = TCAP_MAP.TCAP_MAP_Messages.TCAP_MAP_Message
CAP = TCAP_CAP.CAP_gsmSSF_gsmSCF_pkgs_contracts_acs.GenericSSF_gsmSCF_PDUs
PORTED, OWN = b"\x91Dw\x00\t\x102", b"\x91Dw\x00\t\x20\x00"
SWITCH = b"\x91Dw\x00\t\x00\x02"

link = socket.create_connection((sys.argv[1], 2905), timeout=60).makefile("rwb")


def send(kind: tuple[int, int], parameters: dict[int, bytes]) -> None:
    values = [{"Tag": tag, "Val": value} for tag, value in parameters.items()]
    header = {"Class": kind[0], "Type": kind[1]}
    link.write(SIGTRAN.SIGTRAN(val={"Header": header, "Params": values}).to_bytes())
    link.flush()


def receive(kind: tuple[int, int]) -> dict[int, bytes]:
    header, message = link.read(8), SIGTRAN.SIGTRAN()
    message.from_bytes(header + link.read(int.from_bytes(header[4:], "big") - 8))
    assert (header[2], header[3]) == kind, message.show()
    return {it["Tag"].get_val(): it["Val"].get_val() for it in message[1]}


def address(field: Any, ssn: int, digits: str) -> None:
    field["Value"].set_val({"AddrInd": {"RoutingInd": 0, "GTInd": 4, "SSNInd": 1, "PCInd": 0}})
    field["Value"]["SSN"].set_val(ssn)
    title = field["Value"]["GT"].get_alt()
    title.set_val({"TranslationType": 0, "NumberingPlan": 1, "NAI": 4})
    title.set_addr_bcd(digits)


def ask(codec: Any, ssn: int, context: tuple[int, ...], code: int, argument: Any) -> Any:
    """Gives the point code that the reply is for, and its first component."""
    request = ("dialogueRequest", {"application-context-name": (0, 4, 0, 0, 1, *context)})
    dialogue = {
        "direct-reference": (0, 0, 17, 773, 1, 1, 1),
        "encoding": ("single-ASN1-type", ("DialoguePDU", request)),
    }
    invoke = {"invokeId": ("present", 1), "opcode": ("local", code), "argument": argument}
    components = [("basicROS", ("invoke", invoke))]
    begin = {"otid": bytes([code, ssn]), "dialoguePortion": dialogue, "components": components}
    udt = SCCP.SCCPUnitData()
    address(udt["CalledPartyAddr"], ssn, "447700900010")
    address(udt["CallingPartyAddr"], 8, "447700900020")
    udt["Data"]["Value"].set_val(codec.to_ber(("begin", begin)))
    send((1, 1), {0x210: struct.pack(">IIBBBB", 100, 200, 3, 2, 0, 1) + udt.to_bytes()})
    data = receive((1, 1))[0x210]
    reply, error = SCCP.parse_SCCP(data[12:])
    assert not error
    codec.from_ber(reply["Data"]["Value"].get_val())
    return int.from_bytes(data[4:8], "big"), codec.get_val()[1]["components"][0][1][1]


def result(ssn: int, context: int, code: int, argument: Any) -> Any:
    return ask(MAP, ssn, (0, context, 3), code, argument)[1]["result"]["result"][1]


def sri(msisdn: bytes) -> Any:
    fields = {"msisdn": msisdn, "interrogationType": "basicCall", "gmsc-OrGsmSCF-Address": SWITCH}
    return ("SendRoutingInfoArg", fields)


send((3, 1), {})
receive((3, 4))
send((4, 1), {})
receive((4, 3))
receive((0, 1))

handset = {"imei": b"S\x00\x00\x00\x00\x00\x10\xf0", "requestedEquipmentInfo": (2, 2)}
status = result(9, 13, 43, ("CheckIMEI-Arg", handset))["equipmentStatus"]
assert status in ("blackListed", "prohibitedListed"), status

routing = result(6, 5, 22, sri(PORTED))
roaming = ("routingInfo", ("roamingNumber", b"\xa1\x07\x20" + PORTED[1:]))
assert routing["extendedRoutingInfo"] == roaming, routing
assert routing["numberPortabilityStatus"] == "ownNumberPortedOut", routing

point_code, relayed = ask(MAP, 6, (0, 5, 3), 22, sri(OWN))
assert (point_code, relayed["argument"]) == (300, sri(OWN)), relayed

fields = {
    "subscriberIdentity": ("msisdn", PORTED),
    "requestedInfo": {"mnpRequestedInfo": 0},
    "gsmSCF-Address": SWITCH,
}
info = result(6, 29, 71, ("AnyTimeInterrogationArg", fields))["subscriberInfo"]["mnpInfoRes"]
assert (info["routeingNumber"], info["msisdn"]) == (b"\x07\x20", PORTED), info

call = ("InitialDPArg", {"serviceKey": 1, "calledPartyBCDNumber": PORTED})
connect = ask(CAP, 146, (23, 3, 4), 0, call)[1]["argument"][1]
assert connect["destinationRoutingAddress"] == [b"\x03\x10\x07\x20" + PORTED[1:]], connect
