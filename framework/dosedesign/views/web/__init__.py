"""The page of `dosedesign app`."""
