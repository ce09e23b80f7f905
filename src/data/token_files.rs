//! Tokens that another tool has saved: nanoGPT's and llm.c's `.bin`, and NumPy's `.npy`.

use std::io::{BufReader, Read};
use std::path::Path;

use super::documents::{FileReport, Unpacked};
use crate::Result;
use crate::config::suggest;
use crate::error::{refuse, require};

const BLOCK: u64 = 1 << 16;
const NUMPY: &[u8] = b"\x93NUMPY";
/// llm.c's header has 256 words of 32 bits: one of these, a version, and the number of tokens.
const LLM_C: [(u32, usize); 2] = [(20_240_520, 2), (20_240_801, 4)];
const TYPES: [(&str, usize); 4] = [("u8", 1), ("u16", 2), ("u32", 4), ("u64", 8)];

/// The bytes that a token of the type `name` has.
pub fn width_of(name: &str) -> Result<usize> {
    match TYPES.iter().find(|(known, _)| *known == name) {
        Some(&(_, width)) => Ok(width),
        None => refuse!("the token type cannot be `{name}`; {}", suggest(name, TYPES.map(|(name, _)| name))),
    }
}

/// How the numbers lie in a file.
struct Layout {
    kind: &'static str,
    /// The length of the header.
    start: usize,
    width: usize,
    signed: bool,
    big_endian: bool,
    count: Option<u64>,
    /// The length of a row, where each is a document.
    row: Option<u64>,
}

impl Layout {
    const BARE: Self =
        Self { kind: "bare", start: 0, width: 2, signed: false, big_endian: false, count: None, row: None };

    /// The header is a Python dictionary, such as `{'descr': '<u2', 'fortran_order': False, 'shape': (3, 4), }`.
    fn numpy(head: &[u8]) -> Result<Self, String> {
        let header = match head.get(NUMPY.len()..) {
            Some(&[1, _, a, b, ..]) => Some((10, usize::from(u16::from_le_bytes([a, b])))),
            Some(&[2 | 3, _, a, b, c, d, ..]) => Some((12, u32::from_le_bytes([a, b, c, d]) as usize)),
            _ => None,
        };
        let parts = header.and_then(|(at, length)| {
            let text = str::from_utf8(head.get(at..)?.get(..length)?).ok()?.replace([' ', '"', '\''], "");
            let between =
                |key: &str, end: [char; 2]| Some(text.split_once(key)?.1.split_once(end)?.0.to_owned());
            let shape = between("shape:(", [')'; 2])?
                .split_terminator(',')
                .map(|axis| axis.parse().ok())
                .collect::<Option<Vec<u64>>>()?;
            Some((
                at + length,
                between("descr:", [',', '}'])?,
                between("fortran_order:", [',', '}'])? == "True",
                shape,
            ))
        });
        let (start, kind, by_columns, shape) = parts.ok_or("its NumPy header is damaged")?;
        let &[order @ (b'<' | b'>' | b'|'), sign @ (b'u' | b'i'), width @ (b'1' | b'2' | b'4' | b'8')] =
            kind.as_bytes()
        else {
            return Err(format!("it holds `{kind}`, and tokens are integers"));
        };
        let (count, row) = match shape[..] {
            [count] | [count, 1] => (count, None),
            [rows, row] if !by_columns || rows == 1 => (rows.saturating_mul(row), Some(row)),
            _ => {
                return Err(format!(
                    "it has shape {shape:?}, and tokens are a vector, or a matrix in C order"
                ));
            }
        };
        let width = usize::from(width - b'0');
        Ok(Self {
            kind: "NumPy",
            start,
            width,
            signed: sign == b'i',
            big_endian: order == b'>',
            count: Some(count),
            row,
        })
    }

    /// A bare file has 16 bits a token, as nanoGPT's do, unless the vocabulary needs more or all upper halves are zero.
    fn of(head: &[u8], width: Option<usize>, vocab_size: usize) -> Result<Self, String> {
        let word = |index: usize| head.as_chunks().0.get(index).map(|&word| u32::from_le_bytes(word));
        if head.starts_with(NUMPY) {
            return Self::numpy(head);
        }
        if let Some(&(_, width)) = LLM_C.iter().find(|(magic, _)| word(0) == Some(*magic)) {
            return Ok(Self {
                kind: "llm.c",
                start: 1024,
                width,
                count: Some(word(2).unwrap_or(0).into()),
                ..Self::BARE
            });
        }
        if head.starts_with(b"PK\x03\x04") || head.starts_with(b"PAR1") {
            return Err("it is a zip archive or Parquet, not a flat file of tokens".into());
        }
        let halved = |width: usize| {
            head.len() >= 8 * width
                && head.chunks(width).all(|token| token.iter().skip(width / 2).all(|&byte| byte == 0))
        };
        let least = if vocab_size > 1 << 16 { 4 } else { 2 };
        let width =
            width.or([8, 4].into_iter().find(|&width| halved(width) && head.iter().any(|&byte| byte > 0)));
        Ok(Self { width: width.unwrap_or(least), ..Self::BARE })
    }

    fn number(&self, bytes: &[u8]) -> i128 {
        let digit = |value: i128, &byte: &u8| value << 8 | i128::from(byte);
        let value = if self.big_endian { bytes.iter().fold(0, digit) } else { bytes.iter().rfold(0, digit) };
        let bits = 8 * self.width;
        if self.signed && value >> (bits - 1) == 1 { value - (1 << bits) } else { value }
    }
}

/// What is known of the tokens in some files.
pub struct TokenFiles {
    /// In bytes, for files without a header.
    pub width: Option<usize>,
    pub vocab_size: usize,
    pub end_token: Option<u32>,
}

impl TokenFiles {
    /// Gives `take` the tokens as they are, whether they end a document, and how far into the file the reader is. The end
    /// token, the end of a matrix's row and the end of the file do that.
    pub fn read(
        &self,
        path: &Path,
        mut take: impl FnMut(&[u32], bool, u64) -> Result<()>,
    ) -> Result<FileReport> {
        let bytes = Unpacked::of_numbers(path)?;
        let shown = path.display();
        let layout =
            Layout::of(bytes.head(), self.width, self.vocab_size).map_err(crate::Error::reading(path))?;
        let file = bytes.source.try_clone()?;
        let width = layout.width;
        let mut source = BufReader::new(bytes);
        let mut read = |length: u64| {
            let mut block = Vec::new();
            source
                .by_ref()
                .take(length)
                .read_to_end(&mut block)
                .map(|_| block)
                .map_err(Unpacked::failure(path))
        };
        require!(
            read(layout.start as u64)?.len() == layout.start,
            "{shown} is truncated: it ends inside its header"
        );
        let mut count = 0_u64;
        let mut documents = 0;
        let mut tokens = Vec::new();
        let mut open = false;
        loop {
            let block = read(BLOCK)?;
            require!(
                block.len() % width == 0,
                "{shown} is truncated, or its tokens do not have {width} bytes: it ends inside one"
            );
            let position = file.position();
            for number in block.chunks(width).map(|bytes| layout.number(bytes)) {
                require!(
                    (0..self.vocab_size as i128).contains(&number),
                    "{shown}, token {}: {number} is outside the vocabulary of {}; check --tokenizer, --vocab-size and --token-type",
                    count + 1,
                    self.vocab_size
                );
                tokens.push(number as u32);
                count += 1;
                open = Some(number as u32) != self.end_token
                    && layout.row.is_none_or(|row| !count.is_multiple_of(row));
                if !open {
                    take(&std::mem::take(&mut tokens), true, position)?;
                    documents += 1;
                }
            }
            take(&std::mem::take(&mut tokens), block.is_empty(), position)?;
            if block.is_empty() {
                break;
            }
        }
        if let Some(expected) = layout.count {
            require!(
                count == expected,
                "{shown} is truncated or damaged: it has {count} tokens, and its header says {expected}"
            );
        }
        let format = format!("{} tokens of {} bits", layout.kind, 8 * width);
        Ok(FileReport {
            path: shown.to_string(),
            format,
            documents: documents + usize::from(open),
            ..FileReport::default()
        })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::sample::Index;

    use super::*;
    use crate::testing::{Damage, cases, with_file};

    const TOKENS: [u32; 12] = [5, 300, 0, 7, 8, 999, 1, 2, 0, 3, 4, 6];

    fn bare(width: usize) -> Vec<u8> {
        TOKENS.iter().flat_map(|&token| u64::from(token).to_le_bytes().into_iter().take(width)).collect()
    }

    fn numpy(kind: &str, shape: &str, numbers: &[u8]) -> Vec<u8> {
        let header = format!("{{'descr': '{kind}', 'fortran_order': False, 'shape': {shape}, }}");
        [NUMPY, &[1, 0, 118, 0], format!("{header:117}\n").as_bytes(), numbers].concat()
    }

    /// Those that say how many tokens they have.
    fn with_headers() -> Vec<Vec<u8>> {
        let llm_c = |(magic, width): (u32, usize)| {
            let mut header = [magic, 1, 12].map(u32::to_le_bytes).concat();
            header.resize(1024, 0);
            [header, bare(width)].concat()
        };
        let big_endian = TOKENS.map(u32::to_be_bytes).concat();
        let arrays = [
            numpy("<u2", "(12,)", &bare(2)),
            numpy("<i8", "(12,)", &bare(8)),
            numpy(">i4", "(12,)", &big_endian),
        ];
        LLM_C.map(llm_c).into_iter().chain(arrays).collect()
    }

    /// The tokens, and where the documents end.
    fn read(file: &[u8]) -> Result<(Vec<u32>, Vec<usize>)> {
        let mut tokens = Vec::new();
        let mut ends = Vec::new();
        with_file("tokens", file, |path| {
            TokenFiles { width: None, vocab_size: 1000, end_token: Some(0) }.read(path, |ids, is_last, _| {
                tokens.extend(ids);
                ends.extend(is_last.then_some(tokens.len()));
                Ok(())
            })
        })?;
        ends.dedup();
        Ok((tokens, ends))
    }

    #[test]
    fn every_layout_gives_the_same_documents() -> Result<()> {
        for file in [2, 4, 8].map(bare).into_iter().chain(with_headers()) {
            assert_eq!(read(&file)?, (TOKENS.to_vec(), vec![3, 9, 12]));
        }
        assert_eq!(read(&numpy("<u2", "(2, 6)", &bare(2)))?.1, [3, 6, 9, 12]);
        Ok(())
    }

    #[test]
    fn what_is_no_token_is_refused() {
        for (file, cause) in [
            (numpy("<f4", "(12,)", &bare(4)), "tokens are integers"),
            (numpy("<i2", "(1,)", &[0xff; 2]), "token 1: -1 is outside"),
            (b"some text.".to_vec(), "outside the vocabulary"),
            (vec![1, 0, 2], "ends inside one"),
        ] {
            assert!(read(&file).unwrap_err().to_string().contains(cause), "{cause}");
        }
    }

    proptest! {
        #![proptest_config(cases(500))]

        #[test]
        fn a_header_exposes_truncation_and_damage_stays_in_its_tokens(
            file in prop::sample::select(with_headers()), at: Index, damage in Damage::any()
        ) {
            prop_assert!(read(&file[..1 + at.index(file.len() - 1)]).is_err());
            if let Ok((tokens, _)) = read(&damage.done_to(file)) {
                prop_assert!(tokens.len() == 12 && tokens.iter().zip(TOKENS).filter(|(got, want)| *got != want).count() <= damage.bytes());
            }
        }
    }
}
