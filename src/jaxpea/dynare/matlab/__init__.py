"""An interpreter for the MATLAB that models use. It reads files, and does nothing else outside."""
