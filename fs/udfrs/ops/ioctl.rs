// SPDX-License-Identifier: GPL-2.0

//! `udf`'s ioctls, and the generic ones.

use super::{inode, File};
use kernel::{
    ioctl::{_IOR, _IOWR},
    prelude::*,
    uaccess::UserSlice,
    uapi,
};
use kernel_fs::cred;

const UDF: u32 = b'l' as u32;
const UDF_GETEASIZE: u32 = _IOR::<c_int>(UDF, 0x40);
const UDF_GETEABLOCK: u32 = _IOR::<usize>(UDF, 0x41);
const UDF_GETVOLIDENT: u32 = _IOR::<usize>(UDF, 0x42);
const UDF_RELOCATE_BLOCKS: u32 = _IOWR::<c_long>(UDF, 0x43);

const LABEL_SIZE: usize = uapi::FSLABEL_MAX as usize;
const FS_IOC_GETFSLABEL: u32 = _IOR::<[u8; LABEL_SIZE]>(0x94, 49);

/// The size of the answer to `UDF_GETVOLIDENT`, and the most that `udf` puts in it.
const VOLUME_NAME_SIZE: usize = 32;
const VOLUME_NAME_MAX: usize = 30;

fn copy_out(argument: UserPtr, bytes: &[u8]) -> Result {
    UserSlice::new(argument, bytes.len())
        .writer()
        .write_slice(bytes)
}

/// Copies out `text`, which is shorter than `N`, padded with zeros.
fn copy_out_padded<const N: usize>(argument: UserPtr, text: &[u8]) -> Result {
    let mut field = [0; N];
    field
        .get_mut(..text.len())
        .ok_or(EOVERFLOW)?
        .copy_from_slice(text);
    copy_out(argument, &field)
}

pub(super) fn ioctl(file: &File, command: u32, argument: UserPtr) -> Result {
    let mount = inode::mount(file.inode());
    match command {
        FS_IOC_GETFSLABEL => {
            let label = mount.check(mount.volume().label(mount.charset(), LABEL_SIZE - 1))?;
            copy_out_padded::<LABEL_SIZE>(argument, &label)
        }
        UDF_GETEASIZE | UDF_GETEABLOCK | UDF_GETVOLIDENT | UDF_RELOCATE_BLOCKS => {
            udf_ioctl(file, command, argument)
        }
        _ => Err(ENOTTY),
    }
}

fn udf_ioctl(file: &File, command: u32, argument: UserPtr) -> Result {
    if !file.may_read() {
        return Err(EPERM);
    }
    if argument.as_const_ptr().is_null() {
        return Err(EINVAL);
    }
    let (mount, data) = (inode::mount(file.inode()), file.inode().data());
    match command {
        UDF_GETEASIZE => {
            let size = c_int::try_from(data.node().embedded_attributes().len())?;
            copy_out(argument, &size.to_ne_bytes())
        }
        UDF_GETEABLOCK => {
            let mut attributes = KVec::new();
            attributes.extend_from_slice(data.node().embedded_attributes(), GFP_KERNEL)?;
            copy_out(argument, &attributes)
        }
        UDF_GETVOLIDENT => {
            let name = mount.check(
                mount
                    .volume()
                    .primary_name(mount.charset(), VOLUME_NAME_MAX),
            )?;
            copy_out_padded::<VOLUME_NAME_SIZE>(argument, &name)
        }
        _ => {
            cred::require_sys_admin()?;
            // Only sparable partitions can relocate, and those are mounted read-only.
            let _writing = file.want_write()?;
            Err(EOPNOTSUPP)
        }
    }
}
