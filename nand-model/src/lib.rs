//! A model of NAND flash: chips, timing, media and clocks.
