//! Just enough of ONNX's protocol buffers to write a graph, and to read its constants back. Field numbers are those
//! of `onnx.proto`.

use std::collections::VecDeque;

use rten_onnx::onnx::{ModelProto, TensorProto};

pub const VERSION_KEY: &str = "flowcache.version";
pub const LABELS_KEY: &str = "flowcache.labels";
pub const THRESHOLD_KEY: &str = "flowcache.unknown_below";
pub const VERSION: &str = "1";

const IR_VERSION: u64 = 8;
const OPSET: u64 = 17;

/// `TensorProto.DataType`.
#[derive(Clone, Copy)]
pub enum Type {
    Float = 1,
    Int8 = 3,
    Int32 = 6,
    Int64 = 7,
}

pub trait Element: Copy {
    const TYPE: Type;
    fn bytes(self) -> impl IntoIterator<Item = u8>;
    fn all_in(bytes: &[u8]) -> Vec<Self>;
}

macro_rules! elements {
    ($($rust:ty => $onnx:ident),*) => {$(
        impl Element for $rust {
            const TYPE: Type = Type::$onnx;
            fn bytes(self) -> impl IntoIterator<Item = u8> {
                self.to_le_bytes()
            }
            fn all_in(bytes: &[u8]) -> Vec<Self> {
                bytes.as_chunks().0.iter().map(|&bytes| Self::from_le_bytes(bytes)).collect()
            }
        }
    )*};
}
elements!(f32 => Float, i8 => Int8, i32 => Int32, i64 => Int64);

#[derive(Default)]
struct Message(Vec<u8>);

impl Message {
    fn varint(mut self, mut value: u64) -> Self {
        while value >= 0x80 {
            self.0.push(value as u8 | 0x80);
            value >>= 7;
        }
        self.0.push(value as u8);
        self
    }

    fn number(self, field: u64, value: u64) -> Self {
        self.varint(field << 3).varint(value)
    }

    fn bytes(self, field: u64, bytes: impl AsRef<[u8]>) -> Self {
        let mut message = self.varint(field << 3 | 2).varint(bytes.as_ref().len() as u64);
        message.0.extend(bytes.as_ref());
        message
    }

    fn repeated(self, field: u64, items: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Self {
        items.into_iter().fold(self, |message, item| message.bytes(field, item))
    }
}

impl AsRef<[u8]> for Message {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

fn message() -> Message {
    Message::default()
}

/// How every file begins.
fn header() -> Message {
    message().number(1, IR_VERSION).bytes(2, "flowcache")
}

/// A graph with one input and one output, both float matrices with a row per flow. Values go by name.
#[derive(Default)]
pub struct Graph {
    nodes: Vec<Message>,
    constants: Vec<Message>,
}

impl Graph {
    pub const INPUT: &str = "sizes";
    const OUTPUT: &str = "scores";

    pub fn constant<T: Element>(&mut self, shape: &[usize], values: impl IntoIterator<Item = T>) -> String {
        let name = format!("constant{}", self.constants.len());
        let raw: Vec<u8> = values.into_iter().flat_map(T::bytes).collect();
        let tensor = shape.iter().fold(message(), |tensor, &length| tensor.number(1, length as u64));
        self.constants.push(tensor.number(2, T::TYPE as u64).bytes(8, &name).bytes(9, raw));
        name
    }

    pub fn scalar<T: Element>(&mut self, value: T) -> String {
        self.constant(&[], [value])
    }

    pub fn vector<T: Element>(&mut self, values: &[T]) -> String {
        self.constant(&[values.len()], values.iter().copied())
    }

    /// Adds an operator with integer attributes, and returns the name of its result.
    pub fn apply(&mut self, operator: &str, inputs: &[&str], attributes: &[(&str, u64)]) -> String {
        let name = format!("{operator}{}", self.nodes.len());
        self.push(operator, inputs, attributes, &name);
        name
    }

    fn push(&mut self, operator: &str, inputs: &[&str], attributes: &[(&str, u64)], output: &str) {
        const INTEGER: u64 = 2;
        let attributes = attributes.iter().map(|&(key, n)| message().bytes(1, key).number(3, n).number(20, INTEGER));
        self.nodes.push(message().repeated(1, inputs).bytes(2, output).bytes(4, operator).repeated(5, attributes));
    }

    /// The file of a model whose output is `result`.
    pub fn finish(mut self, result: &str, inputs: usize, outputs: usize, metadata: &[(&str, &str)]) -> Vec<u8> {
        self.push("Identity", &[result], &[], Self::OUTPUT);
        let graph = message().repeated(1, self.nodes).bytes(2, "classifier").repeated(5, self.constants);
        let graph = graph.bytes(11, matrix(Self::INPUT, inputs)).bytes(12, matrix(Self::OUTPUT, outputs));
        let metadata = metadata.iter().map(|(key, value)| message().bytes(1, key).bytes(2, value));
        header().bytes(7, graph).bytes(8, message().number(2, OPSET)).repeated(14, metadata).0
    }
}

/// What a file holds besides its operators.
pub struct Contents {
    /// In the order in which they were written.
    constants: VecDeque<TensorProto>,
    pub inputs: usize,
    pub metadata: Vec<(String, String)>,
}

impl Contents {
    /// `None` unless the file begins as [`Graph`]'s do.
    pub fn read(file: &[u8]) -> Option<Self> {
        let model = file.starts_with(&header().0).then(|| ModelProto::parse_buf(file))?.ok()?;
        let graph = model.graph?;
        let shape = graph.input.first()?.r#type.as_ref()?.tensor_type.as_ref()?.shape.as_ref()?;
        Some(Self {
            inputs: shape.dim.get(1)?.dim_value?.try_into().ok()?,
            constants: graph.initializer.into(),
            metadata: model
                .metadata_props
                .into_iter()
                .map(|entry| entry.key.zip(entry.value))
                .collect::<Option<_>>()?,
        })
    }

    /// Takes the next constant, if it has this type and, where one is given, this shape.
    pub fn take<T: Element>(&mut self, shape: Option<&[usize]>) -> Option<Vec<T>> {
        let fits = |next: &mut TensorProto| {
            next.data_type.is_some_and(|kind| kind.0 == T::TYPE as i32)
                && shape.is_none_or(|shape| shape.iter().map(|&length| length as i64).eq(next.dims.iter().copied()))
        };
        let values = T::all_in(&self.constants.pop_front_if(fits)?.raw_data?.into_inner());
        shape.is_none_or(|shape| values.len() == shape.iter().product::<usize>()).then_some(values)
    }
}

/// The `ValueInfoProto` of a float matrix of shape [batch, columns].
fn matrix(name: &str, columns: usize) -> Message {
    let shape = message().repeated(1, [message().bytes(2, "batch"), message().number(1, columns as u64)]);
    let tensor = message().number(1, Type::Float as u64).bytes(2, shape);
    message().bytes(1, name).bytes(2, message().bytes(1, tensor))
}
