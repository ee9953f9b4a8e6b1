"""One item or a `batch_input` of them, each with its own result or error."""

from collections.abc import Callable, Collection

from keystead import InvalidArgument, InvalidState, LimitExceeded, Unsupported, spi
from keystead_transit._calls import Call, Data
from keystead_transit._errors import ApiError, InternalError
from keystead_transit._fields import go_type, text, unknown_parameter, wrong_type

_ITEM_ERRORS = (InvalidArgument, InvalidState, LimitExceeded, Unsupported)
_ITEMS_ON_LOOP = 16
_VERBS = {"plaintext": "encrypt", "ciphertext": "decrypt"}


def _malformed(problem: str) -> InternalError:
    return InternalError(f"failed to parse batch input: {problem}")


def read_batch(call: Call, names: Collection[str], required: str = "") -> list[Data] | None:
    """None for a single request. Only items with a `required` field are typed strictly."""
    raw = call.fields.get("batch_input")
    if raw is None:
        return None
    if not isinstance(raw, list):
        where = "" if required else "'' "
        raise _malformed(f"{where}source data must be an array or slice, got {go_type(raw)}")
    if not raw:
        raise ApiError("missing batch input to process")
    if len(raw) > (limit := call.settings.max_batch_items):
        raise ApiError(f"batch_input has {len(raw)} items; send at most {limit} at a time")
    if len(raw) > _ITEMS_ON_LOOP:
        spi.leave_loop("computing")
    return [_read_item(index, item, names, required) for index, item in enumerate(raw)]


def _read_item(index: int, raw: object, names: Collection[str], required: str) -> Data:
    if not isinstance(raw, dict):
        raise _malformed(f"[{index}] expected a map, got '{go_type(raw)}'")
    if required and required not in raw:
        raise _malformed(f"'[{index}].{required}' missing {required} to {_VERBS[required]}")
    item = {}
    for name, value in raw.items():
        if value is None and not name == required == "plaintext":
            continue
        if name not in names and name != "reference":
            if value != "":
                raise unknown_parameter(f"[{index}].{name}")
            continue
        wanted = int if name == "key_version" else str
        if wanted is str and not required and type(value) in (int, float):
            value = text(value)
        if type(value) is not wanted:
            problem = wrong_type("int" if wanted is int else "string", value)
            raise _malformed(f"'[{index}].{name}' {problem}")
        item[name] = value
    return item


def answer_each(
    call: Call,
    batch: list[Data] | None,
    work: Callable[[int, Data], Data],
    *,
    blank: Data | None = None,
    errors_set_status: bool = False,
) -> Data:
    """`blank` is what a failed item's result holds beside its error."""
    if batch is None:
        return work(0, call.fields)
    results, statuses = [], []
    for index, item in enumerate(batch):
        try:
            result = work(index, item)
        except ApiError as error:
            # The server audits one such error for the request, however many items have one.
            if not error.is_audited():
                call.unaudited_error = call.unaudited_error or error
            result = {**(blank or {}), "error": error.message}
            statuses.append(error.status)
        except spi.RateLimited:  # of the whole request
            raise
        except _ITEM_ERRORS as error:
            result = {**(blank or {}), "error": str(error)}
            statuses.append(400)
        result["reference"] = item.get("reference", "")
        results.append(result)
    if statuses and errors_set_status:
        call.status = min(statuses)
        if len(statuses) < len(batch):
            _override_status(call)
    return {"batch_results": results}


def _override_status(call: Call) -> None:
    wanted = call.fields.get("partial_failure_response_code", call.status)
    if 200 <= wanted <= 599 and wanted not in (204, 304):  # the others carry no body
        call.status = wanted
    else:
        call.warnings.append(
            "invalid HTTP response code override from partial_failure_response_code, "
            f"reverting to {call.status}"
        )
