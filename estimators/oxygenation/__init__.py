"""Mixed venous oxygen saturation from pulse oximetry, the ventilator and a blood sample."""
