"""A throw-away certificate authority, which signs for whatever name a client asks for."""

import ssl
from datetime import UTC, datetime, timedelta

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

ISSUER = "Synthetic test authority"


class Authority:
    """`root` is the file for SSL_CERT_FILE."""

    def __init__(self, folder):
        self.folder, self.root, self.contexts = folder, folder / "authority.pem", {}
        self.key, self.server_key = ec.generate_private_key(ec.SECP256R1()), ec.generate_private_key(ec.SECP256R1())
        self.root.write_bytes(self.sign(ISSUER, self.key, x509.BasicConstraints(ca=True, path_length=0)))

    def sign(self, subject, key, extension):
        subject, issuer = (x509.Name([x509.NameAttribute(x509.OID_COMMON_NAME, name)]) for name in (subject, ISSUER))
        now, day = datetime.now(UTC), timedelta(days=1)
        draft = x509.CertificateBuilder(
            issuer, subject, key.public_key(), x509.random_serial_number(), now - day, now + day
        )
        return draft.add_extension(extension, critical=False).sign(self.key, hashes.SHA256()).public_bytes(Encoding.PEM)

    def context_for(self, name):
        """Names with one parent share a wildcard certificate, which saves making thousands."""
        parent = name.partition(".")[2]
        covered = f"*.{parent}" if "." in parent else name
        if covered not in self.contexts:
            certificate = self.sign(covered, self.server_key, x509.SubjectAlternativeName([x509.DNSName(covered)]))
            key = self.server_key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())
            (self.folder / "server.pem").write_bytes(certificate + key)
            self.contexts[covered] = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            self.contexts[covered].load_cert_chain(self.folder / "server.pem")
        return self.contexts[covered]
