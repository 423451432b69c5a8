//! `numgen`, `jhash` and `symhash`: the numbers by which load balancers choose.

use super::builder::RuleBuilder;
use super::parser::Parser;
use crate::diagnostic::Result;
use crate::rule::{CtKey, Expression, Field, HashInput, Meta, Operator, Selector, Type};

impl Parser<'_> {
    pub(super) fn generator(&mut self, rule: &mut RuleBuilder) -> Result<Expression> {
        let word = self.advance();
        let read = |key| Some(Expression::Read(Field::Meta(key).into()));
        let (mut inputs, mut seed) = (None, 0);
        let drawn = match word.text {
            "symhash" => read(Meta::SymmetricHash),
            "jhash" => {
                inputs = Some(self.nested(|parser| parser.hash_inputs(rule))?);
                None
            }
            _ if self.one_of(&["inc", "random"])? == "random" => read(Meta::Random),
            _ => None,
        };
        let modulus = self.expect("mod").and_then(|()| self.value(Type::Integer(32)))?;
        if inputs.is_some() && self.eat("seed") {
            seed = self.value(Type::Integer(32))? as u32;
        }
        let offset = if self.eat("offset") { self.value(Type::Integer(32))? } else { 0 };
        if modulus == 0 || offset + modulus > 1 << 32 {
            return Err(word
                .span
                .to(self.previous)
                .error("the modulus is zero, or with the offset it exceeds 32 bits"));
        }
        let number = match drawn.or(inputs.map(|inputs| Expression::Jhash { inputs, seed })) {
            Some(bits) => Expression::binary(Operator::Scale, bits, Expression::Constant(modulus)),
            None => {
                self.parsed.sequences += 1;
                Expression::Sequence { id: self.parsed.sequences - 1, modulus: modulus as u32 }
            }
        };
        Ok(if offset == 0 { number } else { Expression::binary(Operator::Add, number, Expression::Constant(offset)) })
    }

    fn hash_inputs(&mut self, rule: &mut RuleBuilder) -> Result<Box<[HashInput]>> {
        let (start, (key, types)) = (self.token.span, self.key(rule)?);
        let input = |(&selector, of): (&Selector, Type)| {
            let is_big_endian = match selector.field {
                Field::Mark | Field::Ct(CtKey::Mark) => cfg!(target_endian = "big"),
                Field::Protocol | Field::Ct(CtKey::Address { .. } | CtKey::Port { .. } | CtKey::Protocol) => true,
                field => field
                    .place()
                    .filter(|&(_, offset, bits)| offset % 8 == 0 && bits % 8 == 0)
                    .is_some()
                    .then_some(true)?,
            };
            Some(HashInput { selector, len: of.bits() / 8, is_big_endian })
        };
        let inputs: Option<_> = key.iter().zip(types).map(input).collect();
        inputs.ok_or_else(|| {
            start.to(self.previous).unsupported("a hash of anything but marks and whole bytes of headers")
        })
    }
}
