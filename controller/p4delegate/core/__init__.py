"""Where each rule is. Others tell it what happened through `events`, and look through `view`."""
