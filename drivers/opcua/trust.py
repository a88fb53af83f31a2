"""Our own certificate, and the server's that the experiment file pins."""

import hashlib
import os
import socket
from dataclasses import dataclass
from pathlib import Path

import filelock
from asyncua import ua
from asyncua.crypto import cert_gen, security_policies
from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding
from cryptography.x509.oid import ExtendedKeyUsageOID

from drivers.errors import NotSentError

_POLICIES: tuple[type[security_policies.SecurityPolicy], ...] = (
    security_policies.SecurityPolicyBasic256Sha256,
    security_policies.SecurityPolicyAes256Sha256RsaPss,
    security_policies.SecurityPolicyAes128Sha256RsaOaep,
)
_VALID_DAYS = 20 * 365  # a new one would have to be trusted by hand, perhaps in the middle of a run


@dataclass(frozen=True)
class Credentials:
    certificate: Path
    key: Path
    uri: str


@dataclass(frozen=True)
class Encryption:
    """What a server offers, with its certificate in DER."""

    policy: type[security_policies.SecurityPolicy]
    certificate: bytes

    @property
    def fingerprint(self) -> str:
        return hashlib.sha256(self.certificate).hexdigest()


def offered(endpoints: list[ua.EndpointDescription]) -> Encryption | None:
    for policy in _POLICIES:
        for each in endpoints:
            is_sealed = each.SecurityMode == ua.MessageSecurityMode.SignAndEncrypt
            if is_sealed and each.SecurityPolicyUri == policy.URI and each.ServerCertificate:
                return Encryption(policy, _first(each.ServerCertificate))
    return None


def _first(chain: bytes) -> bytes:
    """A server may send its issuers' certificates after its own. In DER, each begins with its length."""
    digits = chain[1] & 0x7F
    return chain[: 2 + digits + int.from_bytes(chain[2 : 2 + digits])]


def own_credentials() -> Credentials:
    """Made at first use, and never replaced."""
    folder = Path(os.environ.get("HIL_CERTIFICATES") or Path.home() / ".hil" / "opc-ua")
    certificate, key = folder / "hil.der", folder / "hil.key.pem"
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        with filelock.FileLock(folder / "lock"):
            if not (certificate.exists() and key.exists()):
                _make(certificate, key)
        extensions = x509.load_der_x509_certificate(certificate.read_bytes()).extensions
        names = extensions.get_extension_for_class(x509.SubjectAlternativeName).value
        return Credentials(certificate, key, names.get_values_for_type(x509.UniformResourceIdentifier)[0])
    except (OSError, ValueError, IndexError, x509.ExtensionNotFound) as error:
        cure = "delete it to get a new one, or name another folder in HIL_CERTIFICATES"
        raise NotSentError(f"hil's certificate {certificate} cannot be used ({error}); {cure}") from None


def _make(certificate: Path, key: Path) -> None:
    host, secret = socket.gethostname().encode("idna").decode(), cert_gen.generate_private_key()
    names: list[x509.GeneralName] = [x509.UniformResourceIdentifier(f"urn:{host}:hil"), x509.DNSName(host)]
    made = cert_gen.generate_self_signed_app_certificate(
        secret, f"hil on {host}"[:64], {}, names, [ExtendedKeyUsageOID.CLIENT_AUTH], _VALID_DAYS
    )
    key.touch(0o600)
    key.write_bytes(cert_gen.dump_private_key_as_pem(secret))
    certificate.write_bytes(made.public_bytes(Encoding.DER))
