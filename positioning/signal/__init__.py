"""One radio link: path loss, RSSI and range filters, and noise analysis."""
