"""Says why a certificate was refused, and what to do about it."""

import ssl
from datetime import UTC, datetime

# OpenSSL's codes, from x509_vfy.h.
OUT_OF_DATE = 9, 10
_UNKNOWN_ISSUER = 2, 18, 19, 20, 21
_OTHER_NAME = 62, 64


def certificate_problem(error: BaseException | None, issuer_setting: str) -> str | None:
    """The cause and the remedy, if a refused certificate led to this error. The setting names an issuer."""
    while error and not isinstance(error, ssl.SSLCertVerificationError):
        error = error.__cause__ or error.__context__
    if not isinstance(error, ssl.SSLCertVerificationError):
        return None
    if error.verify_code in _UNKNOWN_ISSUER:
        return f"its certificate is not trusted; name its issuer in {issuer_setting}"
    if error.verify_code in _OTHER_NAME:
        return "its certificate is for another name; use that name in the URL"
    if error.verify_code in OUT_OF_DATE:
        clock = f"this machine's clock says {datetime.now(UTC):%Y-%m-%d %H:%M} UTC"
        return f"its {error.verify_message}, and {clock}; set the clock or renew the certificate"
    # Python 3.13 checks more strictly than most programs do, so the issuer may well be trusted.
    return (
        f"its certificate breaks a rule ({error.verify_message}); "
        "have it and its issuer made anew, with the extensions that RFC 5280 asks for"
    )
