"""Reads the expiry of every certificate that a configuration names."""

import base64
import re
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path

from broker.config.settings import Config
from broker.rules.expiry import CertificateExpiry

_PEM = re.compile(rb"-----BEGIN (?:X509 )?CERTIFICATE-----([^-]*)-----END")


def expiries(config: Config) -> list[CertificateExpiry]:
    return expiries_in(_files(config))


def expiries_in(files: Iterable[tuple[str, Path | None]]) -> list[CertificateExpiry]:
    """For each setting, the certificate in its file that expires first.

    A file that holds none, or cannot be read, is left out: loading it for TLS reports that.
    """
    found = []
    for setting, file in files:
        if file and (in_file := list(_read(setting, file))):
            found.append(min(in_file, key=lambda each: each.expires))
    return found


def _files(config: Config) -> Iterator[tuple[str, Path | None]]:
    if config.tls:
        yield "tls.cert", config.tls.cert
        yield "tls.client_ca", config.tls.client_ca
    for client in config.clients:
        yield f"clients.{client.name}.endpoint_ca", client.endpoint_ca
    for table in ("feeds", "collectors", "webhooks"):
        for remote in getattr(config, table):
            yield f"{table}.{remote.name}.cert", remote.cert
            yield f"{table}.{remote.name}.ca", remote.ca


def _read(setting: str, file: Path) -> Iterator[CertificateExpiry]:
    from cryptography import x509  # It is large, and a broker without TLS has no use for it.

    try:
        text = file.read_bytes()
    except OSError:
        return
    for body in _PEM.findall(text):
        try:
            # Some public authorities break rules that OpenSSL lets pass, such as on serial numbers.
            with warnings.catch_warnings(action="ignore"):
                certificate = x509.load_der_x509_certificate(base64.b64decode(body))
                subject = certificate.subject.rfc4514_string()
        except (ValueError, x509.InvalidVersion):
            continue
        yield CertificateExpiry(setting, subject, certificate.not_valid_after_utc)
