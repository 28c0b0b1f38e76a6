"""Adds empty snapshots to a restic repository, one for each time on standard input.

A year of hourly `restic backup` runs would take hours. Usage: restic_snapshots.py REPO MASTERKEY
"""

import base64
import hashlib
import json
import os
import pathlib
import sys

from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.poly1305 import Poly1305

repository, master = pathlib.Path(sys.argv[1]), json.loads(pathlib.Path(sys.argv[2]).read_text())
key, k, r = map(base64.b64decode, [master["encrypt"], master["mac"]["k"], master["mac"]["r"]])

for time in sys.stdin.read().split():
    snapshot = json.dumps({"time": time, "tree": "0" * 64, "paths": ["/"]}).encode()
    nonce = os.urandom(16)
    sealed = Cipher(algorithms.AES(key), modes.CTR(nonce)).encryptor().update(snapshot)
    s = Cipher(algorithms.AES(k), modes.ECB()).encryptor().update(nonce)
    stored = nonce + sealed + Poly1305.generate_tag(r + s, sealed)
    (repository / "snapshots" / hashlib.sha256(stored).hexdigest()).write_bytes(stored)
