"""Where each rule is, admission, and the order of writes. Events in, scripts out."""
