"""Renews the certificates that a pilot's authority signed.

A renewed certificate has the same names and the same key. So no key is written or handed over,
the configuration stays as it is, and the old certificate works until it expires.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from cryptography import x509
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.serialization import Encoding

from broker.config.editing import replace_text
from broker.config.settings import Config
from broker.errors import ConfigError, quoted
from broker.kit.setup import authority
from broker.kit.setup.enrolment import issued_certificates


class Renewed(NamedTuple):
    file: Path
    certificate: x509.Certificate
    ends_with_authority: bool


def renew(config: Config, client_names: Sequence[str]) -> list[Renewed]:
    """Renews these clients' certificates, or else the broker's. Signs all before saving any."""
    if not (config.tls and config.tls.client_ca):
        raise ConfigError("there is no tls.client_ca to sign with; `init --tls` makes one")
    files = _files_of(config, client_names) or [config.tls.cert]
    signer = authority.load_authority(config.tls.client_ca)
    texts, renewed = {}, []
    for file in files:
        text, old = _read(file, signer)
        new = authority.renew(signer, old)
        texts[file] = text.replace(_pem(old), _pem(new))  # The file may hold a chain or a key too.
        is_cut_short = new.not_valid_after_utc == signer.certificate.not_valid_after_utc
        renewed.append(Renewed(file, new, is_cut_short))
    for file, text in texts.items():
        try:
            replace_text(file.resolve(), text)
        except OSError as error:
            raise ConfigError(f"cannot write {file}: {error.strerror}") from None
    return renewed


def _files_of(config: Config, client_names: Sequence[str]) -> list[Path]:
    issued, known = issued_certificates(config), {client.name for client in config.clients}
    for name in client_names:
        if name not in known:
            raise ConfigError(f"there is no client {quoted(name)}; `client list` shows the names")
        if name not in issued:
            raise ConfigError(f"there is no file from --issue-certificate for the client {name}")
    return list(dict.fromkeys(issued[name] for name in client_names))


def _read(file: Path, signer: authority.KeyPair) -> tuple[str, x509.Certificate]:
    try:
        text = file.read_text("utf-8")
        certificate = x509.load_pem_x509_certificate(text.encode())
    except OSError as error:
        raise ConfigError(f"cannot read {file}: {error.strerror}") from None
    except ValueError:
        raise ConfigError(f"{file} holds no PEM certificate") from None
    try:
        certificate.verify_directly_issued_by(signer.certificate)
    except (ValueError, TypeError, InvalidSignature):
        raise ConfigError(f"{file} is from another authority, which must renew it") from None
    if _pem(certificate) not in text:
        raise ConfigError(f"the lines of the certificate in {file} have been edited")
    return text, certificate


def _pem(certificate: x509.Certificate) -> str:
    return certificate.public_bytes(Encoding.PEM).decode().strip()
