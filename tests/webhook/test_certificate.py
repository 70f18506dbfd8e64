import asyncio
import base64
import contextlib
import ssl
from datetime import UTC, datetime

from cryptography import x509

from stowplan.webhook.certificate import LIFETIME, CertificateRotator


class Configuration:
    def __init__(self):
        self.webhooks, self.writes = [{"name": name, "clientConfig": {}} for name in "ab"], 0

    async def get(self, path):
        return {"metadata": {"resourceVersion": "1"}, "webhooks": self.webhooks}

    async def patch(self, path, body, content_type):
        self.webhooks, self.writes = body["webhooks"], self.writes + 1

    @property
    def bundle(self):
        (text,) = {each["clientConfig"]["caBundle"] for each in self.webhooks}
        return base64.b64decode(text)

    def trusts(self, path):
        return x509.load_pem_x509_certificate(path.read_bytes()) in x509.load_pem_x509_certificates(self.bundle)


def replicas(api, folder):
    return {(path := folder / f"{name}.pem"): CertificateRotator(api, "hook", "ns", path) for name in "ab"}


def test_a_client_that_trusts_the_bundle_reaches_each_replica_by_the_services_name(tmp_path):
    api = Configuration()
    for rotator in (rotators := replicas(api, tmp_path)).values():
        asyncio.run(rotator.reconcile(datetime.now(UTC)))
    for path in rotators:
        serving, up, down = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), ssl.MemoryBIO(), ssl.MemoryBIO()
        serving.load_cert_chain(path)
        calling = ssl.create_default_context(cadata=api.bundle.decode())
        client, server = calling.wrap_bio(down, up, server_hostname="hook.ns.svc"), serving.wrap_bio(up, down, True)
        for side in (client, server):
            with contextlib.suppress(ssl.SSLWantReadError):
                side.do_handshake()
        client.do_handshake()


def test_certificates_are_renewed_with_no_moment_untrusted_and_old_ones_go(tmp_path):
    api, start, served = Configuration(), datetime.now(UTC), set()
    rotators = replicas(api, tmp_path)
    for step in range(40):
        for path, rotator in rotators.items():
            trusted_before = api.bundle if step else None
            asyncio.run(rotator.reconcile(now := start + step * LIFETIME / 10))
            certificate = x509.load_pem_x509_certificate(path.read_bytes())
            served.add(certificate)
            assert certificate.not_valid_after_utc > now
            assert not step or certificate in x509.load_pem_x509_certificates(trusted_before)
        assert all(map(api.trusts, rotators))
        assert len(x509.load_pem_x509_certificates(api.bundle)) <= 6
    assert api.writes == len(served) == 16


def test_a_bundle_that_was_overwritten_is_mended(tmp_path):
    api = Configuration()
    rotators = replicas(api, tmp_path)
    for text in (None, "Cg=="):
        api.webhooks[1]["clientConfig"]["caBundle"] = text
        for rotator in rotators.values():
            asyncio.run(rotator.reconcile(datetime.now(UTC)))
        assert all(map(api.trusts, rotators))
