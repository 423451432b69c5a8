//! Bob Jenkins's lookup3 hash, by which Linux chooses among a pool's addresses.

/// What Linux's function of this name gives for the words.
pub fn jhash2(words: &[u32], seed: u32) -> u32 {
    jhash(words, 4 * words.len() as u32, seed)
}

/// The same for `len` bytes, as little-endian words of which the last is filled up with zeros.
pub fn jhash(words: &[u32], len: u32, seed: u32) -> u32 {
    let mut state = [0xdead_beef_u32.wrapping_add(len).wrapping_add(seed); 3];
    let mut blocks = words.chunks(3).peekable();
    while let Some(block) = blocks.next() {
        state.iter_mut().zip(block).for_each(|(sum, &word)| *sum = sum.wrapping_add(word));
        if blocks.peek().is_some() {
            for (round, turn) in [4, 6, 8, 16, 19, 4].into_iter().enumerate() {
                let [changed, next, previous] = [round % 3, (round + 1) % 3, (round + 2) % 3];
                state[changed] = state[changed].wrapping_sub(state[previous]) ^ state[previous].rotate_left(turn);
                state[previous] = state[previous].wrapping_add(state[next]);
            }
        } else {
            for (round, turn) in [14, 11, 25, 16, 4, 14, 24].into_iter().enumerate() {
                let [changed, previous] = [(round + 2) % 3, (round + 1) % 3];
                state[changed] = (state[changed] ^ state[previous]).wrapping_sub(state[previous].rotate_left(turn));
            }
        }
    }
    state[2]
}
