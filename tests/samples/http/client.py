"""Provisions through the package that openapi-python-client has made of the OpenAPI file.

The argument is the node's URL, and standard input has `Bearer TOKEN`.
"""

import sys

from pdba_client import AuthenticatedClient, models
from pdba_client.api.dn import get_dn, list_dn, patch_dn, put_dn
from pdba_client.api.numbers import get_history
from pdba_client.api.transactions import transact

DN = "447700900123"


def main(url: str, token: str) -> None:
    client = AuthenticatedClient(base_url=url, token=token, raise_on_unexpected_status=True)
    put = put_dn.sync_detailed(DN, client=client, body=models.DnFields(rn="7002", pt=1))
    assert put.status_code == 201 and put.parsed.level == 1, put

    port = models.DnFields(rn="7003")
    for wanted in (models.Written, models.Problem):
        reply = patch_dn.sync(DN, client=client, body=port, if_match=put.headers["etag"])
        assert isinstance(reply, wanted), reply
    assert get_dn.sync(DN, client=client, min_level=2).pt == "1"

    operation = {"op": "put", "kind": "dn", "key": "447700900124", "fields": {"rn": "7002"}}
    other = models.Operation.from_dict(operation)
    for _ in range(2):
        assert transact.sync(client=client, body=[other], idempotency_key="order-1").level == 3
    assert [it.dn for it in list_dn.sync(client=client, limit=1).records] == [DN]
    assert len(get_history.sync(DN, client=client).entries) == 2


main(sys.argv[1], sys.stdin.read().split()[1])
