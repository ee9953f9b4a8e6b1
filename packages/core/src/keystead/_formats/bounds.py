"""How much work a key file may ask of the daemon. docs/how-to/import-export.md lists these."""

from keystead._model.limits import KIB

ITEMS = 256  # keys and certificates in one file
ENCODED_KEY_BYTES = 32 * KIB
OBSOLETE_KEY_BYTES = 4 * KIB  # under a scheme that loads the key before its type can be checked
DER_ELEMENTS = 1024  # in one SEQUENCE
DER_DEPTH = 16  # of indefinite lengths
INDEFINITE_BYTES = 128 * KIB  # such an element is scanned once for each level around it
PHRASE_BYTES = 4 * KIB
USER_ID_BYTES = KIB

# A daemon leaves a file with more than this to another process.
QUICK_FILE_BYTES = 8 * KIB
QUICK_ITEMS = 8

# The key derivations of one file share a budget, and each of these would use it up.
PBKDF2_ITERATIONS = 10_000_000
PKCS12_ITERATIONS = 5_000_000
OBSOLETE_ITERATIONS = 100_000
SCRYPT_COST = 2**20  # N * r * p; 128 MiB
BCRYPT_ROUNDS = 1000
