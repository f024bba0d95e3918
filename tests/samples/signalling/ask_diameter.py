"""Asks a card and a node's Sh port with python-diameter. Their addresses are the arguments."""

import sys

from diameter.message import Avp, Message, constants
from diameter.message.avp.grouped import TerminalInformation, UserIdentity
from diameter.message.commands import (
    AuthenticationInformationRequest,
    MeIdentityCheckRequest,
    ProfileUpdateRequest,
    UserDataRequest,
)
from diameter.node import Node
from diameter.node.application import SimpleThreadingApplication

S6A, S13, SH = 16777251, 16777252, 16777217

node = Node("pcrf.example.net", "example.net")
card, udr = (
    node.add_peer(f"aaa://{name}.example.net:3868", "example.net", [ip])
    for name, ip in zip(["card", "udr"], sys.argv[1:])
)
apps = {id: SimpleThreadingApplication(id, is_auth_application=True) for id in (S6A, S13, SH)}
for id, app in apps.items():
    node.add_application(app, [udr if id == SH else card])


def ask(id: int, request: Message, **fields: object) -> Message:
    usual = {
        "session_id": node.session_generator.next_id(),
        "auth_session_state": 1,
        "origin_host": b"pcrf.example.net",
        "origin_realm": b"example.net",
        "destination_realm": b"example.net",
    }
    for name, value in (usual | fields).items():
        setattr(request, name, value)
    request.header.application_id = id
    apps[id].wait_for_ready(30)
    return apps[id].send_request(request, 30)


def values(answer: Message, code: int, vendor: int = 0) -> list[object]:
    avps: list[Avp] = Message.from_bytes(answer.as_bytes()).find_avps((code, vendor))
    return [avp.value for avp in avps]


# Left to connect and to say goodbye by itself, the library races with its own thread.
node.cea_timeout = 60
for peer in (card, udr):
    node._connect_to_peer(peer)
node.start()
try:
    handset = TerminalInformation(imei="35000000000001")
    black = ask(S13, MeIdentityCheckRequest(), terminal_information=handset)
    own = ask(
        S13, MeIdentityCheckRequest(), terminal_information=handset, user_name="001010000000001"
    )
    assert [values(it, 1445, constants.VENDOR_TGPP) for it in (black, own)] == [[1], [0]]

    moved = ask(S6A, AuthenticationInformationRequest(), user_name="001010000000001")
    assert (values(moved, 268), values(moved, 292)) == ([3006], ["aaa://hss1.example.net"])

    user = UserIdentity(public_identity="tel:+447700900200")
    state = (
        b"<Sh-Data><RepositoryData><ServiceIndication>CamiantQuotaData</ServiceIndication>"
        b"<SequenceNumber>0</SequenceNumber><ServiceData><usage><quota name='day'/></usage>"
        b"</ServiceData></RepositoryData></Sh-Data>"
    )
    done = ask(SH, ProfileUpdateRequest(), user_identity=user, data_reference=[0], user_data=state)
    assert values(done, 268) == [2001], values(done, 281)
    names = [b"CamiantUserData", b"CamiantQuotaData"]
    read = ask(
        SH, UserDataRequest(), user_identity=user, data_reference=[0], service_indication=names
    )
    text = str(values(read, 702, constants.VENDOR_TGPP))
    assert "bronze" in text and 'name="day"' in text, text
finally:
    node.stop(force=True)
