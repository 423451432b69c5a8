//! A trained network as a model's file holds it.

use super::features::Features;
use super::onnx::{Contents, Graph, Type};

pub struct Quantised {
    /// The embeddings, in multiples of `unit`.
    pub table: Vec<i8>,
    pub unit: f32,
    pub hidden_bias: Vec<f32>,
    /// A row for each class, with a weight for each hidden unit.
    pub weights: Vec<f32>,
    pub class_bias: Vec<f32>,
}

impl Quantised {
    /// After any change to this graph, models that were written before would be left to rten.
    pub fn to_onnx(&self, features: &Features, metadata: &[(&str, &str)]) -> Vec<u8> {
        let (width, classes, rows_per_flow) = (self.hidden_bias.len(), self.class_bias.len(), features.rows_per_flow());
        let mut graph = Graph::default();
        let rows = features.write(&mut graph);
        let table = graph.constant(&[features.rows, width], self.table.iter().copied());
        let rows = graph.apply("Transpose", &[&rows], &[]);
        let picked = graph.apply("Gather", &[&table, &rows], &[]);
        let picked = graph.apply("Cast", &[&picked], &[("to", Type::Float as u64)]);
        // One product with a constant vector sums and scales the whole batch, far faster than ReduceSum.
        let picked = graph.apply("Flatten", &[&picked], &[]);
        let units = graph.constant(&[1, rows_per_flow], vec![self.unit; rows_per_flow]);
        let sum = graph.apply("MatMul", &[&units, &picked], &[]);
        let (shape, bias) = (graph.vector(&[-1, width as i64]), graph.vector(&self.hidden_bias));
        let sum = graph.apply("Reshape", &[&sum, &shape], &[]);
        let sum = graph.apply("Add", &[&sum, &bias], &[]);
        let hidden = graph.apply("Relu", &[&sum], &[]);
        let weights = graph.constant(&[classes, width], self.weights.iter().copied());
        let bias = graph.vector(&self.class_bias);
        let logits = graph.apply("Gemm", &[&hidden, &weights, &bias], &[("transB", 1)]);
        let probabilities = graph.apply("Softmax", &[&logits], &[("axis", 1)]);
        graph.finish(&probabilities, features.inputs, classes, metadata)
    }

    /// `None` unless writing the result gives the same bytes again. So a graph that differs in any operator is never
    /// taken for one of ours.
    pub fn from_onnx(file: &[u8]) -> Option<(Features, Self)> {
        let mut contents = Contents::read(file)?;
        let features = Features::read(&mut contents)?;
        let (table, units) = (contents.take(None)?, contents.take(Some(&[1, features.rows_per_flow()]))?);
        let _shape = contents.take::<i64>(None)?;
        let (hidden_bias, weights, class_bias) = (contents.take(None)?, contents.take(None)?, contents.take(None)?);
        let (width, classes) = (hidden_bias.len(), class_bias.len());
        let is_whole = !weights.is_empty() && [table.len(), weights.len()] == [features.rows * width, classes * width];
        let network = Self { table, unit: units[0], hidden_bias, weights, class_bias };
        let metadata: Vec<_> = contents.metadata.iter().map(|(key, value)| (key.as_str(), value.as_str())).collect();
        (is_whole && network.to_onnx(&features, &metadata) == file).then_some((features, network))
    }
}
