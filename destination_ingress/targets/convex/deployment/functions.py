"""The functions of the app's convex/ingress.ts."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import msgspec

from connector_kit.catalog import KeyPaths
from connector_kit.convex import explain_refusal, not_convex
from connector_kit.errors import ConfigError, ConnectorError
from connector_kit.http import HttpError
from connector_kit.retry import AttemptFailed
from destination_ingress.targets.convex.deployment.import_api import ImportApi
from destination_ingress.targets.convex.deployment.throttle import Demand

VERSION = 1  # Of the oldest ingress.ts that will do.
DEPLOY_IT = "Run `destination-ingress init` in the app's folder, and then `npx convex deploy`."
_KEYS_A_CALL = 500
_PERMISSIONS = "deployment:functions:runInternalQueries and runInternalMutations"


class FunctionFailed(ConnectorError):
    """Nothing was stored. `detail` can quote values, so it is never logged."""

    def __init__(self, name: str, detail: str) -> None:
        super().__init__(
            f"The app's function ingress:{name} failed. Its message is left out, as it can quote a "
            "record: see the logs in the Convex dashboard, and check that the deployment is not "
            "paused."
        )
        self.detail = detail


class Functions:
    def __init__(self, api: ImportApi) -> None:
        self._api = api

    @cached_property
    def why_unusable(self) -> str | None:
        """With the way to mend it."""
        if not self._api.dialect.is_current:
            return 'The 2023 "ingress" API cannot call convex/ingress.ts. Upgrade the deployment.'
        try:
            version = self._call("query", "version", {})
        except (HttpError, FunctionFailed) as error:
            detail = error.detail if isinstance(error, FunctionFailed) else error.reply.message
            if "permission" in detail:
                return f"The deploy key may not call convex/ingress.ts. It needs {_PERMISSIONS}."
            return f"The app has not deployed convex/ingress.ts. {DEPLOY_IT}"
        if not isinstance(version, int | float) or version < VERSION:
            return f"The app's convex/ingress.ts is too old. {DEPLOY_IT}"
        return None

    def find(self, table: str, key: KeyPaths, index: str, keys: Sequence[Any]) -> list[list[str]]:
        """For each key, the ids of up to two rows."""
        place, found = {"table": table, "key": _dotted(key), "index": index}, []
        for part in (keys[at : at + _KEYS_A_CALL] for at in range(0, len(keys), _KEYS_A_CALL)):
            found += self._list("query", "find", {**place, "keys": part}, len(part))
        return found

    def write(
        self,
        table: str,
        key: KeyPaths,
        rows: Sequence[Any],
        demand: Demand,
        on_retry: Callable[[AttemptFailed], None] | None = None,
        **more: object,
    ) -> list[dict[str, Any]]:
        """The outcome of each row. `more` is the `index` or the `receipt`."""
        arguments = {"table": table, "key": _dotted(key), "rows": rows, **more}
        with self._api.throttle.attempts(demand) as start_attempt:
            options = {"before_attempt": start_attempt, "on_retry": on_retry}
            return self._list("mutation", "write", arguments, len(rows), **options)

    def _list(self, kind: str, name: str, arguments: Any, length: int, **options: Any) -> list[Any]:
        try:
            value = self._call(kind, name, arguments, **options)
        except HttpError as error:
            if error.reply.code == "OperationNotPermitted":
                raise ConfigError(f"The deploy key needs {_PERMISSIONS}.") from None
            raise explain_refusal(error, self._api.http.host) from None
        if not isinstance(value, list) or len(value) != length:
            raise ConfigError(
                f"The app's function ingress:{name} does not answer as ours does. Delete "
                f"convex/ingress.ts. {DEPLOY_IT}"
            )
        return value

    def _call(self, kind: str, name: str, arguments: Any, **options: Any) -> Any:
        body = msgspec.json.encode({"path": f"ingress:{name}", "args": arguments, "format": "json"})
        http = self._api.http
        reply = http.request("POST", f"/api/{kind}", body=body, quotes_records=True, **options)
        match reply.fields:
            case {"status": "success", "value": value}:
                return value
            case {"status": "error"}:
                raise FunctionFailed(name, reply.message)
        raise not_convex(http.host, reply)


def _dotted(key: KeyPaths) -> list[str]:
    return list(map(".".join, key))
