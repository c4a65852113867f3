"""Which of a table's rules overlap which. That is asked anew each time, and never stored."""
