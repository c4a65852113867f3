"""The codes with which the door refuses a call for a cause that BMv2 has no code for.

simple_switch_CLI and p4-utils survive only the exceptions that BMv2's API declares for a call.
"""

import sys

_GENERAL_ERRORS = {
    "bm_mt_": 100,
    "bm_counter_": 3,
    "bm_meter_": 6,
    "bm_register_": 3,
    "bm_parse_vset_": 2,
    "bm_learning_": 3,
    "bm_mc_": 5,
    "bm_dev_mgr_add_port": 1,
    "bm_dev_mgr_remove_port": 1,
    # These have no code called ERROR. Theirs say that swaps are off, or that the object is missing.
    "bm_load_new_config": 1,
    "bm_swap_configs": 1,
    "bm_set_crc": 1,
    "bm_set_toeplitz_": 1,
    "mirroring_session_": 1,
}
"""By the start of a call's name."""


def general_error(call: str, cause: str) -> int | None:
    """Returns the code for a call, or None if BMv2 declares no exception for it.

    The exception has no room for a text, so the cause goes to the door's log.
    """
    print(cause, file=sys.stderr, flush=True)
    return next((code for start, code in _GENERAL_ERRORS.items() if call.startswith(start)), None)
