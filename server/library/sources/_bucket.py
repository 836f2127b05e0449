"""A library in an S3 bucket. botocore finds the credentials, signs, pages and retries."""

import os
import re
import ssl
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import botocore.parsers
import botocore.session
from botocore import UNSIGNED, exceptions
from botocore.config import Config

from ....shared import UserError, certificate_problem, printable, reason
from ._source import AwayError, ChangedError, ReadRange, Stamp, Warn, is_left_out

_ENDPOINT_VARIABLES = ("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT")
# These go into a header or a host's name.
_SIGNED_VARIABLES = ("AWS_ACCESS_KEY_ID", "AWS_SESSION_TOKEN", "AWS_REGION", "AWS_DEFAULT_REGION")
_CONNECTIONS = 32
_CHECK_KEYS = "check AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"
_CHECK_ENDPOINT = "check AWS_ENDPOINT_URL and AWS_REGION"
_NOT_S3 = f"the answer is not that of an S3 server; {_CHECK_ENDPOINT}"
# By S3's error code. The error itself is never shown, as the server's answer may quote a key.
_PROBLEMS = {
    "NoSuchBucket": "there is no such bucket; check its name and AWS_ENDPOINT_URL",
    "InvalidBucketName": "that is no name of a bucket; write it as s3://bucket/prefix",
    "InvalidAccessKeyId": f"the access key is not known there; {_CHECK_KEYS}",
    "SignatureDoesNotMatch": f"the secret key is wrong; {_CHECK_KEYS}",
    **dict.fromkeys(
        ["ExpiredToken", "InvalidToken", "InvalidTokenId"],
        "the session token is not valid; renew AWS_SESSION_TOKEN",
    ),
    "RequestTimeTooSkewed": "this machine's clock is wrong; set it",
    **dict.fromkeys(
        ["AuthorizationHeaderMalformed", "PermanentRedirect"],
        "the bucket is in another region; set AWS_REGION",
    ),
    **dict.fromkeys(
        ["AccessDenied", "403"], "access is denied; allow the key s3:ListBucket and s3:GetObject"
    ),
    "InvalidObjectState": "the object is archived, as in Glacier; restore it, or change its storage class",
    "NoSuchKey": "the object is gone; it leaves the library at the next listing",
}
_FAILURES = exceptions.BotoCoreError, exceptions.ClientError, botocore.parsers.ResponseParserError


class Bucket:
    """A `Source`. Each read names the ETag that the object was listed with."""

    is_remote = True

    def __init__(self, url: str) -> None:
        self._bucket, _, prefix = url.partition("://")[2].partition("/")
        if not re.fullmatch(r"[\w.-]+", self._bucket):
            raise UserError("write the library as s3://bucket/prefix, and give keys in the AWS variables")
        self.location = self.name = f"s3://{self._bucket}/{prefix.strip('/')}".rstrip("/")
        self._prefix = f"{prefix.strip('/')}/".removeprefix("/")
        try:
            self._client = _new_client()
        except exceptions.PartialCredentialsError as error:
            missing = error.kwargs["cred_var"]
            raise UserError(f"the credentials for {self.name} are incomplete; set {missing} too") from None
        except (exceptions.BotoCoreError, ValueError):
            raise UserError(f"cannot use {self.name}; check it and the AWS variables") from None

    def check(self) -> None:
        next(self._objects(page_size=1), None)

    def list_files(self, warn: Warn, known: Mapping[str, Stamp] = {}) -> dict[str, Stamp]:
        stamps = {}
        for listed in sorted(self._objects(page_size=1000), key=lambda listed: listed["Key"]):
            parts = (path := listed["Key"].removeprefix(self._prefix)).split("/")
            if not listed["Size"]:
                continue  # Most often the mark of a folder.
            if {"", ".", ".."} & set(parts) or printable(path) != path:
                warn(f"leaving out the key {listed['Key']!r}: a part of it is empty, dots or unprintable")
            elif not any(map(is_left_out, parts)):
                modified_ns = int(listed["LastModified"].timestamp()) * 10**9
                stamps[path] = Stamp(listed["Size"], modified_ns, 0, listed.get("ETag", ""))
        return stamps

    @contextmanager
    def open(self, path: str, stamp: Stamp) -> Iterator[ReadRange]:
        def read(size: int, offset: int) -> bytes:
            request = {"Key": self._prefix + path, "Range": f"bytes={offset}-{offset + size - 1}"}
            if stamp.etag:
                request["IfMatch"] = stamp.etag
            with _plain_errors():
                found = self._client.get_object(Bucket=self._bucket, **request)
                with found["Body"]:
                    # Not every server heeds If-Match.
                    is_same = stamp.etag.strip('"') in ("", found.get("ETag", stamp.etag).strip('"'))
                    given = f"bytes {offset}-{offset + size - 1}/{stamp.size}"
                    if not is_same or found.get("ContentRange") != given:
                        raise ChangedError
                    return bytes(found["Body"].read())

        yield read

    def close(self) -> None:
        self._client.close()

    def _objects(self, page_size: int) -> Iterator[dict[str, Any]]:
        pages = self._client.get_paginator("list_objects_v2").paginate(
            Bucket=self._bucket, Prefix=self._prefix, PaginationConfig={"PageSize": page_size}
        )
        try:
            with _plain_errors():
                for page in pages:
                    if "Contents" not in page and "IsTruncated" not in page:
                        raise OSError(_NOT_S3)
                    yield from page.get("Contents", ())
        except OSError as error:
            raise UserError(f"cannot list {self.name}: {error}") from None


def _new_client() -> Any:
    """Raises UserError for a variable that botocore would stumble at, or quote."""
    variables = os.environ
    for name in _SIGNED_VARIABLES:
        if not re.fullmatch("[!-~]*", variables.get(name, "")):
            raise UserError(f"{name} has a space or an unusual character in it; copy it again")
    endpoints = {name: variables[name] for name in _ENDPOINT_VARIABLES if name in variables}
    for name, url in endpoints.items():
        pattern = r"https?://([\w.-]+|\[[0-9a-fA-F:]+\])(?::(\d{1,5}))?(/[\w./~%-]*)?"
        found = re.fullmatch(pattern, url, re.ASCII)
        if not found or int(found[2] or 0) > 65535:
            raise UserError(f"{name} is not a URL; give one such as https://s3.example:9000")
    if bundle := variables.get("AWS_CA_BUNDLE"):
        try:
            Path(bundle).read_bytes()
        except OSError as error:
            raise UserError(f"cannot read AWS_CA_BUNDLE: {reason(error)}; give a PEM file") from None
    config = Config(
        connect_timeout=5,
        read_timeout=10,
        retries={"mode": "standard", "total_max_attempts": 2},
        max_pool_connections=_CONNECTIONS,
        signature_version=UNSIGNED if _is_set("AWS_SKIP_SIGNATURE") else None,
        s3={"addressing_style": "virtual"} if _is_set("AWS_VIRTUAL_HOSTED_STYLE_REQUEST") else None,
    )
    return botocore.session.get_session().create_client(
        "s3",
        region_name=variables.get("AWS_REGION"),
        endpoint_url=next(iter(endpoints.values()), None),
        verify=bundle or ssl.get_default_verify_paths().cafile,
        config=config,
    )


def _is_set(name: str) -> bool:
    return os.environ.get(name, "").lower() in ("1", "true", "on", "yes", "y")


@contextmanager
def _plain_errors() -> Iterator[None]:
    """Raises OSError, with the cause and the remedy."""
    try:
        yield
    except exceptions.ClientError as error:
        status = error.response.get("ResponseMetadata", {}).get("HTTPStatusCode", 0)
        if status in (412, 416):
            raise ChangedError from None
        if status >= 500 or status == 429:
            raise AwayError("it answers with an error of its own; see its log") from None
        raise OSError(_PROBLEMS.get(error.response.get("Error", {}).get("Code"), _NOT_S3)) from None
    except exceptions.NoCredentialsError:
        raise OSError(
            "no credentials are set; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, "
            "or AWS_SKIP_SIGNATURE=true for a public bucket"
        ) from None
    except exceptions.SSLError as error:
        raise OSError(certificate_problem(error, "AWS_CA_BUNDLE") or _NOT_S3) from None
    except (exceptions.ConnectionError, exceptions.HTTPClientError, exceptions.IncompleteReadError):
        raise AwayError(f"it cannot be reached; {_CHECK_ENDPOINT}") from None
    except _FAILURES:
        raise OSError(_NOT_S3) from None
