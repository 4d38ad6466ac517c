//! Arithmetic in GF(2^8) modulo x^8 + x^4 + x^3 + x^2 + 1, the field of Linux md's Q.
//!
//! Adding is XOR. The element 2 generates the field: its powers 0 to 254 are all the non-zero
//! elements, so each data member gets a distinct, invertible weight.

/// What is left of the polynomial (0x11d) once the bit that overflowed is dropped.
pub const REDUCTION: u8 = 0x1d;

pub const fn double(x: u8) -> u8 {
    (x << 1) ^ (((x as i8) >> 7) as u8 & REDUCTION)
}

pub const fn multiply(mut x: u8, mut factor: u8) -> u8 {
    let mut product = 0;
    while factor != 0 {
        if factor & 1 == 1 {
            product ^= x;
        }
        x = double(x);
        factor >>= 1;
    }
    product
}

/// The powers of 2, and their logarithms.
static TABLES: ([u8; 255], [u8; 256]) = {
    let (mut powers, mut logarithms) = ([0; 255], [0; 256]);
    let (mut exponent, mut power) = (0, 1);
    while exponent < 255 {
        powers[exponent] = power;
        logarithms[power as usize] = exponent as u8;
        power = double(power);
        exponent += 1;
    }
    (powers, logarithms)
};

/// The weight of data block `index` in Q: 2 to that power.
pub fn weight(index: usize) -> u8 {
    TABLES.0[index % 255]
}

/// `x / divisor`, where neither is zero.
pub fn divide(x: u8, divisor: u8) -> u8 {
    let logarithm = |x: u8| usize::from(TABLES.1[usize::from(x)]);
    weight(logarithm(x) + 255 - logarithm(divisor))
}

/// For each factor, its products with every low nibble and with every high nibble.
///
/// Multiplication distributes over XOR, so two 16-way byte shuffles multiply a whole vector.
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
pub static NIBBLE_PRODUCTS: [[[u8; 16]; 2]; 256] = {
    let mut table = [[[0; 16]; 2]; 256];
    let mut entry = 0;
    while entry < 256 * 16 {
        let (factor, nibble) = (entry / 16, entry % 16);
        table[factor][0][nibble] = multiply(nibble as u8, factor as u8);
        table[factor][1][nibble] = multiply((nibble as u8) << 4, factor as u8);
        entry += 1;
    }
    table
};

/// For each factor, multiplication by it as the 8 x 8 bit matrix that GFNI applies.
///
/// GFNI's own multiply is fixed to AES's polynomial, but its affine transform takes any linear
/// map. Byte `7 - i` of the matrix selects the input bits that sum to output bit `i`.
#[cfg(target_arch = "x86_64")]
pub static BIT_MATRICES: [u64; 256] = {
    let mut table = [0; 256];
    let mut entry = 0;
    while entry < 256 * 64 {
        let (factor, input, output) = (entry / 64, entry / 8 % 8, entry % 8);
        let bit = multiply(1 << input, factor as u8) >> output & 1;
        table[factor] |= (bit as u64) << (8 * (7 - output) + input);
        entry += 1;
    }
    table
};
