"""The webhook's TLS certificate. Each replica signs its own, and adds it to the `caBundle` that the API server trusts.

So there is no Secret and no shared key, and the chart renders no certificate.
"""

import asyncio
import base64
import logging
from datetime import UTC, datetime, timedelta
from http import HTTPStatus
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from stowplan.kube.client import STRATEGIC_PATCH, Api, ApiError, Kind

log = logging.getLogger(__name__)

CONFIGURATIONS = Kind(
    "admissionregistration.k8s.io/v1", "MutatingWebhookConfiguration", "mutatingwebhookconfigurations"
)
LIFETIME = timedelta(hours=48)
_CLOCK_SKEW = timedelta(hours=1)
_CHECK_EVERY, _RETRY_AFTER = 10.0, 1.0
# Replicas that crash leave theirs behind. One that is still in use and is dropped is added again.
_MOST_TRUSTED = 24
_PEM = serialization.Encoding.PEM


class SelfSigned:
    """A new key, and its certificate for `host`. It can sign no other certificate."""

    def __init__(self, host: str, now: datetime) -> None:
        key, serial = ec.generate_private_key(ec.SECP256R1()), x509.random_serial_number()
        name = x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, f"stowplan-{serial:x}")])
        self.renew_at = now + LIFETIME / 2
        self.certificate = (
            x509.CertificateBuilder(name, name, key.public_key(), serial)
            .not_valid_before(now - _CLOCK_SKEW)
            .not_valid_after(now + LIFETIME)
            .add_extension(x509.SubjectAlternativeName([x509.DNSName(host)]), critical=False)
            .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
            .add_extension(x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH]), critical=False)
            .sign(key, hashes.SHA256())
        )
        self._key = key.private_bytes(_PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())

    def write(self, path: Path) -> None:
        """Both go into one file, so that a reader never finds the key of one with the certificate of another."""
        unfinished = path.with_suffix(".new")
        unfinished.write_bytes(self._key + self.certificate.public_bytes(_PEM))
        unfinished.replace(path)


class CertificateRotator:
    """Keeps a certificate in `path`, for the Service that has the configuration's `name`."""

    def __init__(self, api: Api, name: str, namespace: str, path: Path) -> None:
        self._api, self._path = api, path
        self._configuration, self._host = CONFIGURATIONS.path(None, name), f"{name}.{namespace}.svc"
        self._serving = SelfSigned(self._host, datetime.now(UTC))
        self._next: SelfSigned | None = None
        self._serving.write(path)

    async def run(self) -> None:
        told = None
        while True:
            try:
                await self.reconcile(datetime.now(UTC))
            except ApiError as error:
                if error.status not in (HTTPStatus.CONFLICT, told):
                    log.warning("Cannot publish the webhook's certificate", extra={"error": str(error)})
                told = error.status
                await asyncio.sleep(_RETRY_AFTER)
            else:
                told = None
                await asyncio.sleep(_CHECK_EVERY)

    async def reconcile(self, now: datetime) -> None:
        """A new certificate is served only from the round after it was published, when every API server knows it."""
        if self._next is None and now >= self._serving.renew_at:
            self._next = SelfSigned(self._host, now)
        ours = [each.certificate for each in (self._serving, self._next) if each]
        ours = [each for each in ours if each.not_valid_after_utc > now]
        found = await self._api.get(self._configuration)
        bundles = {each["name"]: _read(each["clientConfig"].get("caBundle")) for each in found.get("webhooks", ())}
        if all(each in bundle for each in ours for bundle in bundles.values()):
            if self._next:
                self._next.write(self._path)
                self._serving, self._next = self._next, None
            return
        others = {each for bundle in bundles.values() for each in bundle if each.not_valid_after_utc > now}
        newest = sorted(others.difference(ours), key=lambda each: each.not_valid_after_utc)[-_MOST_TRUSTED:]
        text = base64.b64encode(b"".join(each.public_bytes(_PEM) for each in (*newest, *ours))).decode()
        patch = {
            "metadata": {"resourceVersion": found["metadata"]["resourceVersion"]},
            "webhooks": [{"name": name, "clientConfig": {"caBundle": text}} for name in bundles],
        }
        await self._api.patch(self._configuration, patch, STRATEGIC_PATCH)


def _read(bundle: str | None) -> list[x509.Certificate]:
    try:
        return x509.load_pem_x509_certificates(base64.b64decode(bundle or ""))
    except ValueError:
        return []
