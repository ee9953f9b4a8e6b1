"""The routes under the mount, in the order in which their paths are tried."""

from keystead_transit._endpoints import (
    absent,
    encryption,
    exporting,
    hmacs,
    importing,
    keys,
    signatures,
    tools,
    versions,
)

MOUNTED = [
    *(encryption.encrypt, encryption.decrypt, encryption.rewrap, encryption.data_key),
    *(signatures.sign, signatures.verify, hmacs.mac, tools.hash_input, tools.random),
    *absent.ENDPOINTS,
    *(importing.wrapping_key, importing.import_key, importing.import_version),
    *(versions.configure_key, versions.rotate_key, versions.trim_key, exporting.export_key),
    *(keys.disable_key, keys.enable_key),
    *(keys.list_keys, keys.create_key, keys.describe_key, keys.destroy_key, keys.describe_mount),
]
