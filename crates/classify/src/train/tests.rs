use flowcache_base::cpu::at_each_level;

use super::*;
use crate::Model;
use crate::model::Guess;

fn flows(count: usize, classes: u16, rng: &mut fastrand::Rng) -> Vec<Example> {
    let flow = |group| {
        let class = rng.u16(..classes);
        let rest = (0..rng.usize(..40)).map(|_| rng.i16(1..2000) * if rng.bool() { 1 } else { -1 });
        let sizes: Vec<_> = [100 + class as i16].into_iter().chain(rest).collect();
        Example { request: Request::new(&sizes), class, group }
    };
    (0..count as u32).map(flow).collect()
}

fn file(inputs: usize, width: usize, hashed_rows: usize, classes: u16) -> Vec<u8> {
    let settings = Hyperparameters { inputs, width, hashed_rows, epochs: 2, blurred: 0.0, seed: 1 };
    let names: Vec<_> = (0..classes).map(|class| format!("app{class}")).collect();
    fit(&flows(200, classes, &mut fastrand::Rng::with_seed(1)), names.len(), settings, |_| {}).to_onnx(&names, 0.5)
}

fn guesses(model: &mut Model, batch: usize) -> Vec<Guess> {
    let requests: Vec<_> = flows(200, 40, &mut fastrand::Rng::with_seed(2)).iter().map(|flow| flow.request).collect();
    let mut guesses = Vec::new();
    requests.chunks(batch).for_each(|batch| model.guess(batch, |guess| guesses.push(guess)).unwrap());
    guesses
}

#[test]
fn our_networks_answer_as_under_rten_in_any_batch_and_with_any_instructions() {
    let starter = include_bytes!("../../starter.onnx").to_vec();
    let released = include_bytes!("../../../../tests/fixtures/version-1/model.onnx").to_vec();
    for file in [starter, released, file(1, 32, 0, 2), file(16, 96, 256, 53), file(32, 64, 100, 32), file(3, 128, 0, 9)]
    {
        let mut native = Model::from_bytes(file.clone()).unwrap();
        assert!(native.is_native());
        let ours = guesses(&mut native, 200);
        for (ours, theirs) in ours.iter().zip(guesses(&mut Model::with_rten(file).unwrap(), 200)) {
            assert!(ours.class == theirs.class && (ours.probability - theirs.probability).abs() < 1e-4, "{ours:?}");
        }
        at_each_level(|| assert_eq!([1, 7].map(|batch| guesses(&mut native, batch)), [ours.clone(), ours.clone()]));
    }
}

#[test]
fn a_graph_that_differs_from_ours_is_left_to_rten() {
    let mut changed = file(4, 32, 0, 3);
    let at = changed.windows(6).position(|window| window == b"\"\x04Relu").unwrap();
    changed[at + 2..at + 6].copy_from_slice(b"Tanh");
    for file in [changed, file(4, 40, 0, 3)] {
        assert!(!Model::from_bytes(file).unwrap().is_native());
    }
}

#[test]
fn a_file_whose_rows_lie_outside_its_table_is_not_run() {
    let good = file(4, 32, 0, 3);
    // The first family's constants: its table of codes, its count of rows and its first row.
    for (constant, value) in [(2, -1), (2, i32::MAX), (3, 0), (3, 1 << 23), (4, -1), (4, 1 << 23)] {
        let (mut file, name) = (good.clone(), format!("B\tconstant{constant}J"));
        let length = file.windows(name.len()).position(|window| window == name.as_bytes()).unwrap() + name.len();
        let data = length + 1 + usize::from(file[length] >= 0x80);
        file[data..data + 4].copy_from_slice(&value.to_le_bytes());
        assert!(Native::read(&file).is_none(), "{constant}: {value}");
    }
}

#[test]
fn a_student_learns_what_only_the_probabilities_show() {
    // Each class has its own size. The teacher finds the first two alike, and the last two.
    let examples: Vec<_> = (0..400_u16)
        .map(|flow| Example { request: Request::new(&[100 << (flow % 4)]), class: flow % 4, group: flow.into() })
        .collect();
    for (partner, stranger) in [(1, 2), (2, 1)] {
        let soft = |example: &Example| {
            let mut logits = [-12.0; 4];
            (logits[usize::from(example.class)], logits[usize::from(example.class) ^ partner]) = (0.0, -3.0);
            SoftLabel::new(&logits, 5.0)
        };
        let settings = Hyperparameters { inputs: 1, width: 16, hashed_rows: 0, epochs: 10, blurred: 0.0, seed: 1 };
        let student = distil(&examples, &examples.iter().map(soft).collect::<Vec<_>>(), 4, settings, &mut |_| {});
        let embed = |class: usize| student.hidden_layer(&examples[class].request);
        let apart = |other| embed(0).iter().zip(embed(other)).map(|(a, b)| (a - b).powi(2)).sum::<f32>();
        assert!(2.0 * apart(partner) < apart(stranger), "{} {}", apart(partner), apart(stranger));
    }
}

#[test]
fn a_soft_label_is_flattened_by_its_temperature_and_keeps_its_sum() {
    let flattened = SoftLabel::new(&[0.0, 81_f32.ln()], 2.0).probabilities(2);
    assert!((flattened[0] - 0.1).abs() < 1e-6 && (flattened[1] - 0.9).abs() < 1e-6, "{flattened:?}");
    let many: Vec<_> = (0..100).map(|class| class as f32 / 10.0).collect();
    assert!((SoftLabel::new(&many, 5.0).probabilities(100).iter().sum::<f32>() - 1.0).abs() < 1e-4);
}
