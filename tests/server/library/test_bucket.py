"""Answers of a bucket that MinIO cannot be made to give, and certificates that are refused."""

import os
import ssl
import subprocess
from contextlib import closing
from urllib.parse import quote

import pytest

from support import needs
from support.origins import Moody, aws_variables
from xorcast.server.library.sources._choice import open_source
from xorcast.server.library.sources._source import Stamp
from xorcast.shared import UserError


def listing(*keys):
    date = "<LastModified>2020-01-01T00:00:00Z</LastModified>"
    rows = "".join(f"<Contents><Key>{quote(key)}</Key><Size>1</Size>{date}</Contents>" for key in keys)
    head = "<EncodingType>url</EncodingType><IsTruncated>false</IsTruncated>"
    return {"status": 200, "body": f"<ListBucketResult>{head}{rows}</ListBucketResult>".encode()}


@pytest.fixture
def bucket(monkeypatch):
    """Starts one that gives this answer to everything."""
    started = []

    def start(answer, tls=None):
        started.append(server := Moody({}, tls))
        server.tamper = lambda it: vars(it).update(answer)
        for name in [it for it in os.environ if it.startswith("AWS_")]:
            monkeypatch.delenv(name)
        for name, value in (aws_variables(0) | {"AWS_ENDPOINT_URL": server.url}).items():
            monkeypatch.setenv(name, value)

    yield start
    for server in started:
        server.close()


@pytest.mark.parametrize("key", ["a//b", "/a", "Icon\r", "a/../b", "./a"])
def test_an_odd_key_is_left_out_by_name(bucket, key):
    bucket(listing("folder/a b", key, "z"))
    warnings = []
    assert list(open_source("s3://films").list_files(warnings.append)) == ["folder/a b", "z"]
    assert [repr(key) in text for text in warnings] == [True]


@pytest.mark.parametrize(
    ("status", "code", "said"),
    [(403, "InvalidObjectState", "Glacier"), (403, "AccessDenied", "denied"), (404, "NoSuchKey", "is gone")],
)
def test_the_cause_goes_by_the_code_and_not_by_the_keys_name(bucket, status, code, said):
    key = "NoSuchBucket Redirect Certificate.mp4"
    bucket({"status": status, "body": f"<Error><Code>{code}</Code><Key>{key}</Key></Error>".encode()})
    with open_source("s3://films").open(key, Stamp(1, 0)) as read, pytest.raises(OSError, match=said):
        read(1, 0)


def serving_certificate(folder, *commands):
    needs.program("openssl")
    for command in commands:
        subprocess.run(["openssl", *command.split()], cwd=folder, check=True, capture_output=True)
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(folder / "cert", folder / "key")
    return tls


NEW_KEY = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes"
OURS = f"{NEW_KEY} -subj /CN=test -keyout key -out cert -addext subjectAltName=IP:127.0.0.1"


@pytest.mark.parametrize("is_issuer", ["TRUE", "FALSE"])
def test_a_self_signed_certificate_is_trusted_by_its_bundle(bucket, tmp_path, monkeypatch, is_issuer):
    command = f"{OURS} -config /dev/null -addext basicConstraints=CA:{is_issuer}"
    bucket(listing("a"), serving_certificate(tmp_path, command))
    with pytest.raises(UserError, match="not trusted; name its issuer in AWS_CA_BUNDLE"):
        open_source("s3://films").check()
    monkeypatch.setenv("AWS_CA_BUNDLE", str(tmp_path / "cert"))
    assert list(open_source("s3://films").list_files(pytest.fail)) == ["a"]


def test_a_certificate_that_strict_checks_refuse_is_not_blamed_on_trust(tmp_path):
    """As Python 3.13 checks by default: this issuer does not say what its key is for."""
    tls = serving_certificate(
        tmp_path, f"{NEW_KEY} -subj /CN=ca -keyout ca-key -out ca", f"{OURS} -CA ca -CAkey ca-key"
    )
    strict = ssl.create_default_context(cafile=tmp_path / "ca")
    strict.verify_flags |= ssl.VERIFY_X509_STRICT
    with closing(Moody({}, tls)) as server, closing(open_source(server.url)) as source:
        source._web._pool.connection_pool_kw["ssl_context"] = strict
        with pytest.raises(UserError, match=r"breaks a rule \(.*key usage.*\); have it and its issuer made"):
            source.check()
