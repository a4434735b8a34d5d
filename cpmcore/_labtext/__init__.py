"""Results as laboratories write them: "<20", "ND", units and numerals."""
