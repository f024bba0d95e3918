"""Provisions through a client that zeep builds from the WSDL at the URL given.

A second argument names a folder from `pdba certs`, to use mutual TLS.
"""

import sys

import requests
import zeep


def connect(url: str, certificates: list[str]) -> zeep.Client:
    session = requests.Session()
    session.trust_env = False
    for folder in certificates:
        session.verify = f"{folder}/ca.pem"
        session.cert = (f"{folder}/cert.pem", f"{folder}/key.pem")
    return zeep.Client(url, transport=zeep.Transport(session=session))


def main() -> None:
    sds = connect(sys.argv[1], sys.argv[2:]).service
    imsi, odd = "001010000000001", 'R&D <"x">'
    nais = {"host": "example.com", "user": ["u1", "u2"]}
    domains = {"domain": ["a.example"]}
    writes = [
        sds.startTransaction(10),
        sds.insertSubscriber(
            {"accountId": "7", "imsi": [imsi]}, {"ltehss": "LTE_1", "userdef1": odd}, group="y"
        ),
        sds.updateSubscriber({"imsi": [imsi], "msisdn": ["447700900001"]}, {}, group="y"),
        sds.updateSubscriberNai(nais, {"aaa": "AAA_4"}, timeout=5),
        sds.updateDomain(domains, {"mtchss": "MTC_1"}),
        sds.commit(),
    ]
    assert [(it.error, it.affected) for it in writes] == [(0, n) for n in (0, 1, 1, 2, 1, 0)]

    found = sds.readSubscriber({"accountId": "7"}, group="y").resultSet.subscriber
    assert (found.imsi, found.msisdn, found.userdef1) == ([imsi], ["447700900001"], odd)
    assert sds.readSubscriber({"imsi": [imsi]}).resultSet.imsi[0].ltehss == "LTE_1"
    assert [it.user for it in sds.readSubscriberNai(nais).resultSet.nai] == ["u1", "u2"]
    assert sds.readDomain(domains).resultSet.domain[0].mtchss == "MTC_1"

    assert sds.startTransaction(0).error == 0
    assert sds.deleteSubscriber({"imsi": [imsi]}, group="y").affected == 1
    assert sds.rollback().error == 0
    assert (sds.deleteSubscriberNai(nais).affected, sds.deleteDomain(domains).affected) == (2, 1)
    missing = sds.readDomain(domains).result
    assert (missing.error, missing.description) == (2032, "domain id not found")


if __name__ == "__main__":
    main()
