"""From a log to an estimate. Each of these imports only from those before it:

`detectors/` and `search/`, for a sensor and for its model; `bounds`; `recovery`, which makes one
sensor's estimate and checks it; `arguments` and `notes`; and `estimate`, which joins the sensors.
"""
