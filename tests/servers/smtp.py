"""A mail server on loopback: `smtp.py none|starttls|tls CERTIFICATE KEY`.

It prints its port, and then each message as a line of JSON, as Python reads it.
It ends with its input.
"""

import asyncio
import json
import ssl
import sys
from email import message_from_bytes, policy

from aiosmtpd.smtp import SMTP, Envelope, Session


class Printer:
    """Refuses `nobody@` for good, and `busy@` once."""

    was_busy: bool = False

    async def handle_DATA(self, _: SMTP, session: Session, envelope: Envelope) -> str:
        if "nobody@example.com" in envelope.rcpt_tos:
            return "550 no such mailbox"
        if "busy@example.com" in envelope.rcpt_tos and not self.was_busy:
            self.was_busy = True
            return "451 try again later"
        content = envelope.original_content or b""
        message = message_from_bytes(content, policy=policy.default)
        parts = [
            {
                "type": part.get_content_type(),
                "name": part.get_filename(),
                "content": list(body) if isinstance(body, bytes) else body,
            }
            for part in message.walk()
            if not part.is_multipart()
            for body in [part.get_content()]
        ]
        seen = {
            "signed_in": bool(session.authenticated),
            "recipients": envelope.rcpt_tos,
            "headers": {name.lower(): str(value) for name, value in message.items()},
            "parts": parts,
        }
        print(json.dumps(seen), flush=True)
        return "250 OK"


def knows(_mechanism: str, name: bytes, password: bytes) -> bool:
    return (name, password) == (b"drey", b"s3cret-for-tests")


async def serve(security: str, certificate: str, key: str) -> None:
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(certificate, key)
    printer, loop = Printer(), asyncio.get_running_loop()
    upgrades = security == "starttls"

    def connection() -> SMTP:
        return SMTP(
            printer,
            hostname="localhost",
            tls_context=tls if upgrades else None,
            require_starttls=upgrades,
            auth_require_tls=upgrades,
            auth_callback=knows,
        )

    wrapper = tls if security == "tls" else None
    server = await loop.create_server(connection, "127.0.0.1", 0, ssl=wrapper)
    print(server.sockets[0].getsockname()[1], flush=True)
    await asyncio.to_thread(sys.stdin.read)


if __name__ == "__main__":
    asyncio.run(serve(*sys.argv[1:]))
