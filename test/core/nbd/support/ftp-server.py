"""ftp-server.py FOLDER PORT plain|explicit|implicit MOST_CONNECTIONS [CERTIFICATE KEY]: anonymous, or ann with s3cret."""
import logging
import sys

from pyftpdlib.authorizers import DummyAuthorizer
from pyftpdlib.handlers import FTPHandler, TLS_FTPHandler
from pyftpdlib.servers import FTPServer

folder, port, mode, most, *keys = sys.argv[1:]


class ImplicitTlsHandler(TLS_FTPHandler):
    def handle(self):
        self.secure_connection(self.ssl_context)

    def handle_ssl_established(self):
        TLS_FTPHandler.handle(self)


handler = {"plain": FTPHandler, "explicit": TLS_FTPHandler, "implicit": ImplicitTlsHandler}[mode]
handler.authorizer = DummyAuthorizer()
handler.authorizer.add_anonymous(folder)
handler.authorizer.add_user("ann", "s3cret", folder)
handler.auth_failed_timeout = 0.01
if keys:
    handler.certfile, handler.keyfile = keys
    handler.tls_control_required = handler.tls_data_required = True
logging.basicConfig(level=logging.INFO)
server = FTPServer(("127.0.0.1", int(port)), handler)
server.max_cons_per_ip = int(most)
server.serve_forever()
