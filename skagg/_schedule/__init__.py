"""When a row is forecast, learnt from or revised.

There are two schedulers. `rounds` serves rows whose outcomes all come after the same
delay, and is far cheaper a call. `arrivals` serves forecasts whose outcomes each come
in their own time. Both run any model of `_models`, and both give a `Record` to
`_report`.

Their states are immutable. Learning returns a new value, which an estimator stores in
one assignment, so a call that fails or is interrupted changes nothing.
"""
