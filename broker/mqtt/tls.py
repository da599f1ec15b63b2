"""Verifying a broker's certificate, and saying why one was refused."""

import ssl

from broker.errors import BrokerError
from broker.mqtt.endpoint import Endpoint

_RECIPE = "as in rankmesh's docs/deployment.md"

# OpenSSL's X509_V_ERR_* numbers, for which the ssl module has no names.
_NOT_YET_VALID = 9
_EXPIRED = 10
_WRONG_HOST = {62, 64}  # by name, by address
_UNKNOWN_AUTHORITY = {2, 7, 18, 19, 20, 21}  # no issuer, another key's signature, or self-signed
_WEAK = {66, 67, 68}  # the broker's key, the authority's key, the digest
_AUTHORITY_WITHOUT_KEY_USAGE = 92
_STRICT_ONLY = range(78, 95)  # the checks of RFC 5280 that VERIFY_X509_STRICT adds
_NO_AUTHORITY = {32, 79}  # the signer's key usage or constraints forbid signing, under any checking


def tls_context(endpoint: Endpoint) -> ssl.SSLContext | None:
    if not endpoint.tls:
        return None
    try:
        return ssl.create_default_context(cafile=endpoint.ca_file)
    except OSError as error:
        cause = "it holds no PEM certificate" if isinstance(error, ssl.SSLError) else error.strerror
        raise BrokerError(f"cannot use the CA file {str(endpoint.ca_file)!r}: {cause}") from None


def explain_refusal(error: ssl.SSLCertVerificationError, endpoint: Endpoint) -> BrokerError:
    cause = _cause(error.verify_code, endpoint)
    return BrokerError(f"the broker at {endpoint.url} has an untrusted certificate ({error.verify_message}): {cause}")


def _cause(code: int, endpoint: Endpoint) -> str:
    if code == _EXPIRED:
        return "it or its authority's has expired. Renew it, or correct this machine's clock"
    if code == _NOT_YET_VALID:
        return "it or its authority's is valid only from a later date. Check the clocks here and where it was made"
    if code in _WRONG_HOST:
        return f"it was made for another host. Use a name that it lists, or add {endpoint.host} to its subjectAltName"
    if code in _UNKNOWN_AUTHORITY and endpoint.ca_file is None:
        return "this system does not know its authority. Give that one's file with --ca-file or transport.ca_file"
    if code in _UNKNOWN_AUTHORITY:
        return (
            f"the authority in {str(endpoint.ca_file)!r} did not sign it. Give the file of the one that did, "
            "and let the broker send any intermediate certificates"
        )
    if code in _WEAK:
        return f"a key or a signature is too weak. Make new certificates, {_RECIPE}"
    if code in _NO_AUTHORITY:
        return f"it was signed with a certificate that may not sign others. Make a new authority, {_RECIPE}"
    if code == _AUTHORITY_WITHOUT_KEY_USAGE:
        return (
            "its authority's certificate has no keyUsage extension, which Python demands from 3.13 on. "
            f"Make the authority again with keyUsage=critical,keyCertSign, {_RECIPE}"
        )
    if code in _STRICT_ONLY:
        return f"it or its authority's fails the strict checks that Python makes from 3.13 on. Remake both, {_RECIPE}"
    return f"mend that, or make new certificates, {_RECIPE}"
