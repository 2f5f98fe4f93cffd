//! Just enough of the kernel's type information (BTF) to find a tracepoint and the offsets of a few fields.
//!
//! General loaders parse every type onto the heap, which takes much of the agent's memory budget. This reader
//! keeps four bytes a type, and goes back to the file for the few types that it is asked about.

use std::io::{self, BufRead, BufReader, Read, Seek, SeekFrom};

const MAGIC: u16 = 0xeb9f;
const RECORD: u32 = 12;
/// How many typedefs, qualifiers or anonymous members may be nested.
const MAX_NESTING: u32 = 16;

mod kind {
    pub const INT: u32 = 1;
    pub const POINTER: u32 = 2;
    pub const ARRAY: u32 = 3;
    pub const STRUCT: u32 = 4;
    pub const UNION: u32 = 5;
    pub const ENUM: u32 = 6;
    pub const FORWARD: u32 = 7;
    pub const TYPEDEF: u32 = 8;
    pub const RESTRICT: u32 = 11;
    pub const FUNCTION: u32 = 12;
    pub const PROTOTYPE: u32 = 13;
    pub const VARIABLE: u32 = 14;
    pub const DATA_SECTION: u32 = 15;
    pub const FLOAT: u32 = 16;
    pub const DECLARATION_TAG: u32 = 17;
    pub const TYPE_TAG: u32 = 18;
    pub const ENUM64: u32 = 19;
}

/// A type's number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TypeId(pub u32);

/// A member of a structure.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Field {
    /// In bytes, from the start of the structure.
    pub offset: u32,
    pub type_: TypeId,
}

/// The part that every type has.
struct Record {
    name: u32,
    kind: u32,
    items: u32,
    size_or_type: u32,
}

pub struct Btf<R> {
    file: BufReader<R>,
    /// Where each type starts in the file. Type 0 is `void` and has no record, so type `n` is at index `n - 1`.
    positions: Vec<u32>,
    strings: u64,
    /// The typedef that describes the tracepoint.
    tracepoint: Option<TypeId>,
}

impl<R: Read + Seek> Btf<R> {
    /// Indexes the types, and notes which of them describes `tracepoint`.
    pub fn index(file: R, tracepoint: &str) -> io::Result<Self> {
        let mut btf = Self { file: BufReader::new(file), positions: Vec::new(), strings: 0, tracepoint: None };
        let [preamble, header, types, types_length, strings] = btf.words()?;
        if !preamble.to_ne_bytes().starts_with(&MAGIC.to_ne_bytes()) {
            return Err(invalid("not BTF"));
        }
        btf.strings = u64::from(header) + u64::from(strings);
        let wanted = btf.find_string(&format!("btf_trace_{tracepoint}"))?;

        let mut position = header.saturating_add(types);
        let end = position.saturating_add(types_length);
        btf.file.seek(SeekFrom::Start(position.into()))?;
        while position < end {
            let record = btf.next_record()?;
            btf.positions.push(position);
            if record.kind == kind::TYPEDEF && Some(u64::from(record.name)) == wanted {
                btf.tracepoint = u32::try_from(btf.positions.len()).ok().map(TypeId);
            }
            let rest = record.rest()?;
            btf.file.seek_relative(rest.into())?;
            position = position.saturating_add(RECORD + rest);
        }
        Ok(btf)
    }

    /// The tracepoint's own type, and the type that its first argument points to.
    pub fn tracepoint(&mut self) -> io::Result<(TypeId, TypeId)> {
        let tracepoint = self.tracepoint.ok_or_else(|| invalid("the tracepoint is missing"))?;
        let function = self.pointee(tracepoint)?;
        let prototype = self.resolve(function)?;
        if prototype.kind != kind::PROTOTYPE || prototype.items < 2 {
            return Err(invalid("the tracepoint has no argument"));
        }
        // Each parameter is a name and a type. The first is the tracepoint's private data.
        let [_, _, _, argument] = self.words()?;
        Ok((tracepoint, self.pointee(TypeId(argument))?))
    }

    /// The member at a dotted path through embedded structures, which must be `size` bytes long.
    pub fn field(&mut self, structure: TypeId, path: &str, size: u32) -> io::Result<Field> {
        let mut field = Field { offset: 0, type_: structure };
        for name in path.split('.') {
            let inner = self.member(field.type_, name, MAX_NESTING)?;
            let inner = inner.ok_or_else(|| invalid(format!("the field {path} is missing")))?;
            field = Field { offset: field.offset.saturating_add(inner.offset), ..inner };
        }
        let record = self.resolve(field.type_)?;
        let actual = if record.kind == kind::POINTER { 8 } else { record.size_or_type };
        if actual != size {
            return Err(invalid(format!("the field {path} has {actual} bytes, not {size}")));
        }
        Ok(field)
    }

    pub fn pointee(&mut self, pointer: TypeId) -> io::Result<TypeId> {
        let record = self.resolve(pointer)?;
        (record.kind == kind::POINTER).then_some(TypeId(record.size_or_type)).ok_or_else(|| invalid("not a pointer"))
    }

    fn member(&mut self, structure: TypeId, name: &str, nesting: u32) -> io::Result<Option<Field>> {
        let record = self.resolve(structure)?;
        if !matches!(record.kind, kind::STRUCT | kind::UNION) || nesting == 0 {
            return Ok(None);
        }
        let members = (0..record.items).map(|_| self.words()).collect::<io::Result<Vec<[u32; 3]>>>()?;
        for [member_name, type_, bits] in members {
            // The top byte is the width of a bit field, which no plain load can read.
            if bits >> 24 != 0 || bits % 8 != 0 {
                continue;
            }
            let field = Field { offset: bits / 8, type_: TypeId(type_) };
            if member_name == 0 {
                if let Some(inner) = self.member(field.type_, name, nesting - 1)? {
                    return Ok(Some(Field { offset: field.offset + inner.offset, ..inner }));
                }
            } else {
                self.file.seek(SeekFrom::Start(self.strings + u64::from(member_name)))?;
                let mut text = Vec::new();
                self.file.read_until(0, &mut text)?;
                if text.strip_suffix(&[0]) == Some(name.as_bytes()) {
                    return Ok(Some(field));
                }
            }
        }
        Ok(None)
    }

    /// Follows typedefs and qualifiers, and leaves the file at the items of the type beneath them.
    fn resolve(&mut self, TypeId(mut id): TypeId) -> io::Result<Record> {
        for _ in 0..MAX_NESTING {
            let position = id.checked_sub(1).and_then(|index| self.positions.get(index as usize));
            self.file.seek(SeekFrom::Start((*position.ok_or_else(|| invalid("a type is missing"))?).into()))?;
            let record = self.next_record()?;
            if !matches!(record.kind, kind::TYPEDEF..=kind::RESTRICT | kind::TYPE_TAG) {
                return Ok(record);
            }
            id = record.size_or_type;
        }
        Err(invalid("a type refers to itself"))
    }

    fn find_string(&mut self, wanted: &str) -> io::Result<Option<u64>> {
        self.file.seek(SeekFrom::Start(self.strings))?;
        let (mut offset, mut text) = (0, Vec::new());
        while self.file.read_until(0, &mut text)? > 0 {
            if text.strip_suffix(&[0]) == Some(wanted.as_bytes()) {
                return Ok(Some(offset));
            }
            offset += text.len() as u64;
            text.clear();
        }
        Ok(None)
    }

    fn next_record(&mut self) -> io::Result<Record> {
        let [name, info, size_or_type] = self.words()?;
        Ok(Record { name, kind: (info >> 24) & 0x1f, items: info & 0xffff, size_or_type })
    }

    fn words<const N: usize>(&mut self) -> io::Result<[u32; N]> {
        let mut bytes = [[0; 4]; N];
        self.file.read_exact(bytes.as_flattened_mut())?;
        Ok(bytes.map(u32::from_ne_bytes))
    }
}

impl Record {
    /// How many bytes follow the common part.
    fn rest(&self) -> io::Result<u32> {
        Ok(match self.kind {
            kind::POINTER | kind::FORWARD..=kind::FUNCTION | kind::FLOAT | kind::TYPE_TAG => 0,
            kind::INT | kind::VARIABLE | kind::DECLARATION_TAG => 4,
            kind::ARRAY => 12,
            kind::ENUM | kind::PROTOTYPE => 8 * self.items,
            kind::STRUCT | kind::UNION | kind::DATA_SECTION | kind::ENUM64 => 12 * self.items,
            other => return Err(invalid(format!("a type has the unknown kind {other}"))),
        })
    }
}

fn invalid(message: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, message.into())
}

#[cfg(test)]
mod tests {
    use std::io::Cursor;

    use super::*;

    /// `typedef void (*btf_trace_t)(void *, struct { u32 flags:3; u32 a; union { const u32 b; }; } *)`.
    fn sample() -> Vec<u8> {
        let strings = b"\0a\0b\0flags\0btf_trace_t\0";
        let info = |kind: u32, items: u32| kind << 24 | items;
        let types = [
            &[0, info(kind::INT, 0), 4, 32][..],
            &[0, info(kind::TYPEDEF + 2, 0), 1],
            &[0, info(kind::UNION, 1), 4, 3, 2, 0],
            &[0, 1 << 31 | info(kind::STRUCT, 3), 12, 5, 1, 3 << 24, 1, 1, 32, 0, 3, 64],
            &[0, info(kind::POINTER, 0), 4],
            &[0, info(kind::PROTOTYPE, 2), 0, 0, 0, 0, 5],
            &[0, info(kind::POINTER, 0), 6],
            &[11, info(kind::TYPEDEF, 0), 7],
        ]
        .concat();
        let length = u32::try_from(types.len() * 4).unwrap();
        let header = [24, 0, length, length, u32::try_from(strings.len()).unwrap()];
        let words = header.into_iter().chain(types).flat_map(u32::to_ne_bytes);
        MAGIC.to_ne_bytes().into_iter().chain([1, 0]).chain(words).chain(*strings).collect()
    }

    fn offset(bytes: &[u8], tracepoint: &str, path: &str, size: u32) -> io::Result<u32> {
        let mut btf = Btf::index(Cursor::new(bytes), tracepoint)?;
        let (_, structure) = btf.tracepoint()?;
        Ok(btf.field(structure, path, size)?.offset)
    }

    #[test]
    fn finds_fields_through_anonymous_members_and_qualifiers() {
        assert_eq!(offset(&sample(), "t", "a", 4).unwrap(), 4);
        assert_eq!(offset(&sample(), "t", "b", 4).unwrap(), 8);
    }

    #[test]
    fn says_what_differs_from_the_expected_kernel() {
        let error = |tracepoint, path, size| offset(&sample(), tracepoint, path, size).unwrap_err().to_string();
        assert_eq!(error("other", "a", 4), "the tracepoint is missing");
        assert_eq!(error("t", "c", 4), "the field c is missing");
        assert_eq!(error("t", "flags", 4), "the field flags is missing");
        assert_eq!(error("t", "a", 8), "the field a has 4 bytes, not 8");
    }

    #[test]
    fn refuses_truncated_files_and_survives_damaged_ones() {
        let whole = sample();
        for position in 0..whole.len() {
            assert!(offset(&whole[..position], "t", "b", 4).is_err(), "cut at {position}");
            for value in [0, 2, 4, 0xff] {
                let mut damaged = whole.clone();
                damaged[position] = value;
                let _ = offset(&damaged, "t", "b", 4);
            }
        }
    }
}
