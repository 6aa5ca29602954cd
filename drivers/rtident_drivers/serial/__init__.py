"""Serial DAQs, through pyserial: the framed protocol, DATAQ instruments and plain text lines."""
