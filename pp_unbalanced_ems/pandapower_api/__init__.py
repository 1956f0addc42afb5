"""The front end in pandapower's own idiom: `runems` and `EmsControl`."""
