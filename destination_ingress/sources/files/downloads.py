"""Files at https:// and s3:// addresses. The libraries' own messages quote a URL's signature."""

import re
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from fnmatch import fnmatchcase
from functools import cache
from typing import Any

import requests
import urllib3

from connector_kit.errors import printable, quoted
from destination_ingress.sources.files.base import BLOCK_SIZE
from destination_ingress.sources.files.capped import need_extra
from destination_ingress.sources.tables import InputError

_TIMEOUT_SECONDS = 60  # Of silence, and not of the whole download.
_HEADERS = {"Accept-Encoding": "gzip"}
_CUT = "The download was cut short. Run the command again."


def http_chunks(url: str) -> Iterator[bytes]:
    """Gzip is left for the reader to undo, since `requests` does not notice where it is cut."""
    try:
        reply = requests.get(url, headers=_HEADERS, stream=True, timeout=_TIMEOUT_SECONDS)
    except requests.exceptions.SSLError:
        raise InputError(
            "The secure connection failed. If the server's certificate is your own, name its "
            "authority's file in REQUESTS_CA_BUNDLE."
        ) from None
    except (requests.RequestException, ValueError):
        raise InputError("The server cannot be reached. Check the URL and the network.") from None
    with reply:
        if reply.status_code != 200:
            raise InputError(
                f"The server answered with status {reply.status_code}. Check the URL, and that its "
                "signature has not expired."
            )
        if reply.headers.get("Content-Type", "").lower().startswith("text/html"):
            raise InputError(
                "The server calls it a web page. Use the link to the file itself. If this is the "
                "file, pipe it from curl into `load -`."
            )
        try:
            yield from reply.raw.stream(BLOCK_SIZE, decode_content=False)
        except urllib3.exceptions.HTTPError:
            raise InputError(_CUT) from None


def s3_chunks(address: str) -> Iterator[bytes]:
    bucket, key = _bucket_and_key(address)
    with _explaining(), closing(_s3().get_object(Bucket=bucket, Key=key)["Body"]) as body:
        yield from body.iter_chunks(BLOCK_SIZE)


def s3_addresses(address: str, is_in_a_folder: Callable[[str], bool]) -> list[str]:
    """One object's address, or those that a folder with its last slash or a pattern stands for."""
    bucket, key = _bucket_and_key(address)
    prefix, *wildcards = re.split(r"[*?]", key)
    if key and not key.endswith("/") and not wildcards:
        return [address]
    try:
        with _explaining():
            pages = _s3().get_paginator("list_objects_v2").paginate(Bucket=bucket, Prefix=prefix)
            keys = [entry["Key"] for page in pages for entry in page.get("Contents", [])]
    except InputError as error:
        raise InputError(f"Cannot list {quoted(address)}. {error.message}") from None

    def is_meant(found: str) -> bool:
        if not wildcards:
            return is_in_a_folder(found.removeprefix(prefix))
        is_as_deep = "**" in key or found.count("/") == key.count("/")
        return is_as_deep and fnmatchcase(found, key.replace("**/", "*"))

    return [f"s3://{bucket}/{k}" for k in keys if not k.endswith("/") and is_meant(k)]


def _bucket_and_key(address: str) -> tuple[str, str]:
    bucket, _, key = address[len("s3://") :].partition("/")
    return bucket, key


@cache
def _s3() -> Any:
    import boto3  # type: ignore[import-untyped, unused-ignore]

    return boto3.client("s3")


@contextmanager
def _explaining() -> Iterator[None]:
    need_extra("s3", "boto3")
    from botocore import exceptions  # type: ignore[import-untyped, unused-ignore]

    try:
        yield
    except exceptions.ClientError as error:
        code = printable(str(error.response["Error"].get("Code")))
        raise InputError(f"S3 answered {code}. Check the address and the credentials.") from None
    except (exceptions.IncompleteReadError, exceptions.ResponseStreamingError):
        raise InputError(_CUT) from None
    except (exceptions.BotoCoreError, ValueError) as error:
        raise InputError(
            f"S3 cannot be read ({type(error).__name__}). Check the address, AWS_PROFILE or "
            "AWS_ACCESS_KEY_ID, and AWS_ENDPOINT_URL for another provider."
        ) from None
